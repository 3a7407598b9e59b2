import { distance } from 'fastest-levenshtein';
import { type Environment, SETTINGS } from './index.ts';

const NAMES = [...Object.values(SETTINGS).map(({ env }) => env), 'NODE_ENV'];
/** What other software calls a setting of ours. */
const SYNONYMS: ReadonlyMap<string, string> = new Map([
  ['JWKS_URL', 'IAM_JWKS_URL'],
  ['JWKS_URI', 'IAM_JWKS_URL'],
  ['JWT_ISSUER', 'IAM_URL'],
  ['ALLOWED_ORIGINS', 'CORS_ORIGINS'],
  ['CORS_ALLOWED_ORIGINS', 'CORS_ORIGINS'],
  ['TRUST_PROXY', 'TRUSTED_PROXIES'],
  ['TRUSTED_PROXY', 'TRUSTED_PROXIES'],
]);
/** A shorter name is two letters away from too many of other programs' variables. */
const LONG_NAME = 12;

/** The variables that are no setting but look like one, each with the nearest name. */
export function misspellingsIn(environment: Environment): [given: string, meant: string][] {
  return Object.keys(environment).flatMap((given) => {
    const meant = NAMES.includes(given) ? undefined : nearestName(given);
    return meant === undefined ? [] : [[given, meant]];
  });
}

function nearestName(given: string): string | undefined {
  const written = given
    .toUpperCase()
    .replace(/[.-]/g, '_')
    .replace(/^RINGCAST_/, '');
  const [nearest] = NAMES.filter((name) => resembles(written, name)).sort(
    (one, other) => distance(written, one) - distance(written, other),
  );
  return SYNONYMS.get(written) ?? nearest;
}

function resembles(written: string, name: string): boolean {
  const edits = distance(written, name);
  const isReordered = [...written].sort().join() === [...name].sort().join();
  return edits <= 1 || (edits === 2 && (name.length >= LONG_NAME || isReordered));
}
