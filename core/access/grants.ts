import { checkPattern, isWildcard, matchesPattern } from '../topic.ts';
import type { Action, Identity } from './identity.ts';
import { asList, isRecord } from './shape.ts';

export type Grants = NonNullable<Identity['grants']>;

const MAX_PATTERN_LENGTH = 1024;

/** Reads `{subscribe?, publish?}`. A malformed grant throws, since ignoring it would unbind a service. */
export function parseGrants(value: unknown): Grants {
  if (!isRecord(value)) throw new Error('expected {"subscribe": [patterns], "publish": [patterns]}');
  return { subscribe: parsePatterns(value, 'subscribe'), publish: parsePatterns(value, 'publish') };
}

function parsePatterns(grants: Record<string, unknown>, key: keyof Grants): string[] {
  return asList(grants[key]).map((pattern) => {
    if (typeof pattern !== 'string') throw new Error(`"${key}" must be a list of topic patterns`);
    checkPattern(pattern, MAX_PATTERN_LENGTH);
    return pattern;
  });
}

/** Whoever is granted the right to publish a stream may also cancel one. */
export function grantsAllow(grants: Grants, action: Action, topic: string): boolean {
  const patterns = action === 'subscribe' ? grants.subscribe : grants.publish;
  return patterns.some((pattern) =>
    isWildcard(pattern) ? matchesPattern(pattern, topic) : pattern === topic,
  );
}
