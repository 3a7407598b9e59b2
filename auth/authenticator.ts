import {
  decodeJwt,
  decodeProtectedHeader,
  errors,
  type JWTPayload,
  type ProtectedHeaderParameters,
  type JWTVerifyOptions,
  type JWTVerifyResult,
} from 'jose';
import { LRUCache } from 'lru-cache';
import type { Logger } from 'pino';
import type { Identity } from '../core/access/identity.ts';
import { asList } from '../core/access/shape.ts';
import { quote, RingcastError } from '../core/errors.ts';
import { createKeyLookup, type ApiKey } from './api-keys.ts';
import { readIdentity, type ClaimMap } from './claims.ts';
import { KeySet } from './key-set.ts';
import { DEFAULT_SCOPES, type Scopes } from './scopes.ts';
import { SharedSecret } from './shared-secret.ts';
import { checkAccessToken } from './token-type.ts';

const PUBLIC_KEY_ALGORITHM = /^(?:[REP]S(?:256|384|512)|EdDSA|Ed25519)$/;
const MAX_TOKEN_LENGTH = 65_536;
/** For `nbf` only: a token may be used the moment it is issued, by a provider whose clock is ahead. */
const CLOCK_SKEW_SECONDS = 5;
const MAX_CACHED_TOKENS = 2048;
const MAX_CACHED_CHARACTERS = 2_000_000;
/** Even a busy token is verified again now and then, which is when a withdrawn key is noticed. */
const CACHE_MS = 60_000;

export interface AuthenticatorOptions {
  readonly jwtSecret?: string | undefined;
  readonly jwksUrl?: string | undefined;
  readonly issuer?: string | undefined;
  /** Several are separated by commas. */
  readonly audience?: string | undefined;
  readonly apiKeys: readonly ApiKey[];
  readonly claimMap: ClaimMap;
  readonly scopes?: Scopes;
  readonly log: Logger;
}

/** Turns a JWT or an API key into an identity. */
export class Authenticator {
  readonly #secret: SharedSecret | undefined;
  readonly #keySet: KeySet | undefined;
  readonly #findKey: (candidate: string) => Identity | undefined;
  readonly #claimMap: ClaimMap;
  readonly #scopes: Scopes;
  readonly #audiences: readonly unknown[] | undefined;
  readonly #expected: JWTVerifyOptions;
  /** Saves a REST publisher a signature check, and a trip to the thread pool, on every request. */
  readonly #verified = new LRUCache<string, { identity: Identity; untilMs: number }>({
    max: MAX_CACHED_TOKENS,
    maxSize: MAX_CACHED_CHARACTERS,
    sizeCalculation: (_entry, token) => token.length,
  });

  constructor({
    jwtSecret,
    jwksUrl,
    issuer,
    audience,
    apiKeys,
    claimMap,
    scopes,
    log,
  }: AuthenticatorOptions) {
    this.#secret = jwtSecret ? new SharedSecret(jwtSecret) : undefined;
    this.#keySet = jwksUrl ? new KeySet(jwksUrl, log, () => this.#verified.clear()) : undefined;
    this.#findKey = createKeyLookup(apiKeys);
    this.#claimMap = claimMap;
    this.#scopes = scopes ?? DEFAULT_SCOPES;
    this.#audiences = audience
      ? [
          audience,
          ...audience
            .split(',')
            .map((each) => each.trim())
            .filter(Boolean),
        ]
      : undefined;
    const bareIssuer = issuer?.replace(/\/$/, '');
    this.#expected = {
      clockTolerance: CLOCK_SKEW_SECONDS,
      ...(bareIssuer && { issuer: [bareIssuer, `${bareIssuer}/`] }),
    };
  }

  /**
   * Takes the token with or without `Bearer `. Rejects with `invalid_token`, or `unavailable`. One that expired
   * less than `graceMs` ago is judged as of its last moment, and the caller must then limit what it may do.
   */
  async authenticate(token: string, graceMs = 0): Promise<Identity> {
    const cached = this.#verified.get(token);
    if (cached && Date.now() < cached.untilMs) return cached.identity;
    try {
      const identity = await this.#identify(token, graceMs);
      this.#verified.set(token, { identity, untilMs: Math.min(identity.expiresAtMs, Date.now() + CACHE_MS) });
      return identity;
    } catch (error) {
      if (error instanceof RingcastError) throw error;
      throw new RingcastError('invalid_token', `The token was refused: ${describe(error as Error)}`);
    }
  }

  async #identify(presented: string, graceMs: number): Promise<Identity> {
    if (presented.length > MAX_TOKEN_LENGTH) throw new Error(`it is over ${MAX_TOKEN_LENGTH} characters`);
    const token = presented.replace(/^\s*bearer(?:\s|$)/i, '').trim();
    if (token === '') throw new Error('it is empty');
    const service = this.#findKey(token);
    if (service) return service;
    const verified = this.#secret?.recognize(token, this.#expected) ?? (await this.#verify(token, graceMs));
    checkAccessToken(verified);
    if (this.#audiences) checkAudience(verified.payload, this.#audiences);
    const identity = readIdentity(verified.payload, this.#claimMap, this.#scopes);
    if (identity.expiresAtMs <= Date.now() - graceMs)
      throw new errors.JWTExpired('expired', verified.payload);
    return identity;
  }

  /** Each kind of key is tried only with its own algorithms, so a public key never serves as a secret. */
  #verify(token: string, graceMs: number): Promise<JWTVerifyResult> {
    const algorithm = String(headerOf(token).alg);
    const options: JWTVerifyOptions = { ...this.#expected, algorithms: [algorithm] };
    const expiresAtMs = graceMs > 0 ? Number(decodeJwt(token).exp) * 1000 : Infinity;
    if (expiresAtMs < Date.now() && expiresAtMs > Date.now() - graceMs)
      options.currentDate = new Date(expiresAtMs);
    if (this.#secret && algorithm === 'HS256') return this.#secret.verify(token, options);
    if (this.#keySet && PUBLIC_KEY_ALGORITHM.test(algorithm)) return this.#keySet.verify(token, options);
    throw new Error(`this server has no key for the algorithm ${quote(algorithm)}`);
  }
}

/** Cognito's access tokens have no `aud`, and name the application in `client_id`. */
function checkAudience({ aud, client_id: clientId }: JWTPayload, audiences: readonly unknown[]): void {
  if (!asList(aud ?? clientId).some((named) => audiences.includes(named)))
    throw new Error('its audience ("aud", or else "client_id") is not this server');
}

function headerOf(token: string): ProtectedHeaderParameters {
  try {
    return decodeProtectedHeader(token);
  } catch {
    throw new Error('it is neither a JWT nor a known API key');
  }
}

function describe(error: Error): string {
  if (error instanceof errors.JWTExpired) return 'it has expired';
  if (error instanceof errors.JWSSignatureVerificationFailed) return 'its signature does not match';
  if (error instanceof errors.JWKSNoMatchingKey) return 'the identity provider does not list its key';
  if (error instanceof errors.JWTClaimValidationFailed && error.reason !== 'invalid') {
    if (error.claim === 'nbf') return 'it is not valid yet ("nbf")';
    if (error.claim === 'iss') return 'its issuer ("iss") is not the one this server expects';
  }
  return error.message.slice(0, 300);
}
