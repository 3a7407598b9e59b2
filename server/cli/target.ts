import type { Command } from 'commander';
import { within } from '../../core/access/shape.ts';
import { parseApiKeys } from '../../auth/api-keys.ts';
import { mapClaims, parseClaimMap } from '../../auth/claims.ts';
import { DEFAULT_SCOPES, parseScopeNames } from '../../auth/scopes.ts';
import { signToken } from '../../auth/sign.ts';
import { loadEnvironment } from '../settings/index.ts';
import { findDevelopmentKey, type SigningKey } from './development-file.ts';

const LOOPBACK = ['127.0.0.1', 'localhost', '[::1]'];
const OWN_TOKEN_SECONDS = 3600;

export interface TargetOptions {
  readonly url?: string;
  readonly token?: string;
}

export function withTargetOptions(command: Command): Command {
  return command
    .option('--url <url>', 'the server (default: RINGCAST_URL, or HTTP_PORT on this machine)')
    .option(
      '--token <token>',
      'a token or API key (default: RINGCAST_TOKEN, or the local server’s own keys)',
    );
}

/** The server that a command talks to, and the keys at hand for it. */
export class Target {
  readonly url: URL;
  readonly #environment = loadEnvironment();
  readonly #token: string | undefined;

  constructor(options: TargetOptions) {
    const { RINGCAST_URL, RINGCAST_TOKEN, HTTP_PORT, TLS_CERT } = this.#environment;
    const local = `${TLS_CERT ? 'https://localhost' : 'http://127.0.0.1'}:${HTTP_PORT || 8056}`;
    this.url = parseServerUrl(options.url ?? (RINGCAST_URL || local));
    this.#token = options.token ?? (RINGCAST_TOKEN || undefined);
  }

  get isLocal(): boolean {
    return LOOPBACK.includes(this.url.hostname);
  }

  /** The server's own keys are offered to this machine only: a mistyped URL must not receive them. */
  async token(): Promise<string> {
    if (this.#token !== undefined) return this.#token.replace(/^\s*bearer\s/i, '').trim();
    if (!this.isLocal)
      throw new Error(`${this.url.origin} needs a token: pass --token or set RINGCAST_TOKEN`);
    const key = this.signingKey();
    if (key)
      return this.sign(key, { sub: 'ringcast-cli', scope: this.scopeOf('service') }, OWN_TOKEN_SECONDS);
    const apiKeys = within('API_KEYS', () => parseApiKeys(this.#environment.API_KEYS ?? ''));
    const apiKey = apiKeys.find(({ grants }) => !grants) ?? apiKeys[0];
    if (apiKey) return apiKey.key;
    throw new Error(
      `No token for ${this.url.origin}: start a server there with "ringcast serve", or pass --token or set RINGCAST_TOKEN`,
    );
  }

  /** `secret`, else JWT_SECRET, else the key of a development server that runs at the URL. */
  signingKey(secret = this.#environment.JWT_SECRET): SigningKey | undefined {
    const { IAM_URL, JWT_AUDIENCE } = this.#environment;
    if (secret) return { secret, issuer: IAM_URL || undefined, audience: JWT_AUDIENCE || undefined };
    return this.isLocal ? findDevelopmentKey(Number(this.url.port)) : undefined;
  }

  scopeOf(role: 'service' | 'admin'): string {
    const name = `${role.toUpperCase()}_SCOPE`;
    const given = this.#environment[name]?.trim();
    return (given ? within(name, () => parseScopeNames(given)) : DEFAULT_SCOPES[`${role}Scope`])[0]!;
  }

  /** Writes the claims where JWT_CLAIMS tells the server to look for them. */
  sign({ secret, ...registered }: SigningKey, claims: Record<string, unknown>, expiresInSeconds: number) {
    const map = within('JWT_CLAIMS', () => parseClaimMap(this.#environment.JWT_CLAIMS ?? ''));
    return signToken(secret, mapClaims(claims, map), { ...registered, expiresInSeconds });
  }
}

/** Takes what people have at hand: a bare `host:port`, or the WebSocket URL. */
function parseServerUrl(text: string): URL {
  const written = text.trim().replace(/^ws(s?:\/\/.*?)(?:\/ws)?$/, 'http$1');
  const href = written.includes('://') ? written : `http://${written}`;
  if (!/^https?:/i.test(href) || !URL.canParse(href))
    throw new Error('Expected a server URL such as http://127.0.0.1:8056');
  return new URL(href);
}
