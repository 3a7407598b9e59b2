import { createLocalJWKSet, errors, jwtVerify } from 'jose';
import type { JSONWebKeySet, JWTVerifyGetKey, JWTVerifyOptions, JWTVerifyResult } from 'jose';
import type { Logger } from 'pino';
import { RingcastError } from '../core/errors.ts';
import { fetchJson } from './fetch-json.ts';

const FETCH_TIMEOUT_MS = 3000;
/** How long tokens of unknown keys cause no fetch, after one that failed or brought nothing new. */
const COOLDOWN_MS = 1000;
const REFRESH_INTERVAL_MS = 60_000;

/**
 * The identity provider's public keys. jose's own remote set is not used because it fails every token
 * once its copy is stale and the provider is down; here only a newer set ever replaces the known one.
 */
export class KeySet {
  readonly #url: string;
  readonly #log: Logger;
  readonly #onChange: () => void;
  #keys: JWTVerifyGetKey = createLocalJWKSet({ keys: [] });
  #fingerprint = '';
  #fetching: Promise<void> | undefined;
  #fetchedAtMs = -Infinity;
  #cooldownEndsAtMs = -Infinity;
  #failure: string | undefined;

  constructor(url: string, log: Logger, onChange: () => void) {
    this.#url = url;
    this.#log = log;
    this.#onChange = onChange;
  }

  async verify(token: string, options: JWTVerifyOptions): Promise<JWTVerifyResult> {
    const keys = this.#keys;
    // A withdrawn key is noticed in the background, so that a slow provider delays no known key.
    if (performance.now() - this.#fetchedAtMs > REFRESH_INTERVAL_MS) void this.#refresh();
    try {
      return await verifyWithAny(token, keys, options);
    } catch (error) {
      if (!mayBeNewKey(error)) throw error;
      if (keys === this.#keys && performance.now() >= this.#cooldownEndsAtMs) await this.#refresh();
      if (keys !== this.#keys) return verifyWithAny(token, this.#keys, options);
      if (this.#failure === undefined) throw error;
      throw new RingcastError(
        'unavailable',
        `The identity provider's keys are unavailable: ${this.#failure}`,
      );
    }
  }

  #refresh(): Promise<void> {
    return (this.#fetching ??= this.#fetch().then((changed) => {
      this.#fetching = undefined;
      this.#fetchedAtMs = performance.now();
      if (changed) this.#onChange();
      else this.#cooldownEndsAtMs = this.#fetchedAtMs + COOLDOWN_MS;
    }));
  }

  /** Never rejects. Resolves to whether the keys changed. */
  async #fetch(): Promise<boolean> {
    try {
      const set = (await fetchJson(this.#url, { timeoutMs: FETCH_TIMEOUT_MS })) as JSONWebKeySet;
      const keys = createLocalJWKSet(set);
      const fingerprint = JSON.stringify(set.keys.map(({ kid, n, x }) => [kid, n, x]).sort());
      this.#failure = undefined;
      if (fingerprint === this.#fingerprint) return false;
      this.#keys = keys;
      this.#fingerprint = fingerprint;
      return true;
    } catch (error) {
      const reason =
        error instanceof errors.JWKSInvalid ? 'its answer is not a key set' : (error as Error).message;
      if (reason !== this.#failure) this.#log.warn({ reason }, 'IAM_JWKS_URL failed; known keys stay in use');
      this.#failure = reason;
      return false;
    }
  }
}

/** A provider that rotates without changing `kid`, or sends none, shows as a bad signature. */
function mayBeNewKey(error: unknown): boolean {
  return error instanceof errors.JWKSNoMatchingKey || error instanceof errors.JWSSignatureVerificationFailed;
}

/** A token with no `kid` may match several keys. */
async function verifyWithAny(token: string, keys: JWTVerifyGetKey, options: JWTVerifyOptions) {
  try {
    return await jwtVerify(token, keys, options);
  } catch (error) {
    if (!(error instanceof errors.JWKSMultipleMatchingKeys)) throw error;
    for await (const key of error) {
      try {
        return await jwtVerify(token, key, options);
      } catch (failure) {
        if (!mayBeNewKey(failure)) throw failure;
      }
    }
    throw new errors.JWSSignatureVerificationFailed();
  }
}
