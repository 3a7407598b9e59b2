import { createHash } from 'node:crypto';
import type { Identity } from '../../core/access/identity.ts';
import { RingcastError } from '../../core/errors.ts';

/** Fewer than the primary and the bridge can keep, so that neither ever has to drop one. */
export const MAX_REVOCATIONS = 50_000;
export const MAX_REVOCATION_SECONDS = 3650 * 86_400;
const MAX_PLAIN_ID_LENGTH = 64;

/** A user or a service, by `sub`; or one token, by `jti`. */
export interface Target {
  readonly kind: Identity['kind'] | 'token';
  readonly id: string;
}

export interface Revocation {
  readonly key: string;
  /** Covers tokens issued before this, and those that do not say when they were. */
  readonly issuedBeforeMs: number;
  readonly keepUntil: number;
}

/** The revocations in force. They only ever widen, so the order and repeats of their arrival do not matter. */
export class Revocations {
  readonly #byKey = new Map<string, Revocation>();

  get count(): number {
    return this.#byKey.size;
  }

  all(): Iterable<Revocation> {
    return this.#byKey.values();
  }

  /** A new revocation, yet to be added. When there is no room it throws: none gives way before its time. */
  draft(target: Target, now: number, ttlMs: number): Revocation {
    const key = keyOf(target.kind, target.id);
    if (this.count >= MAX_REVOCATIONS) this.expire(now);
    const known = this.#byKey.get(key);
    if (known === undefined && this.count >= MAX_REVOCATIONS) {
      const freeAt = [...this.all()].reduce((first, { keepUntil }) => Math.min(first, keepUntil), Infinity);
      throw new RingcastError(
        'unavailable',
        `Nothing was revoked: the limit is ${MAX_REVOCATIONS} revocations in force`,
        freeAt - now,
      );
    }
    // `iat` counts whole seconds, so the present one is covered to its end.
    const issuedBeforeMs =
      target.kind === 'token' ? Number.MAX_SAFE_INTEGER : (Math.floor(now / 1000) + 1) * 1000;
    // Of two with one key, the bridge takes the one that lasts longer for the later.
    return merged(
      { key, issuedBeforeMs, keepUntil: Math.max(now + ttlMs, (known?.keepUntil ?? 0) + 1) },
      known,
    );
  }

  /** Returns what is in force for its key from now on, unless that is no news. */
  add(revocation: Revocation): Revocation | undefined {
    const known = this.#byKey.get(revocation.key);
    const next = merged(revocation, known);
    if (next.issuedBeforeMs === known?.issuedBeforeMs && next.keepUntil === known.keepUntil) return undefined;
    this.#byKey.set(next.key, next);
    return next;
  }

  covering({ kind, id, tokenId, issuedAtMs = 0 }: Identity, now: number): Revocation | undefined {
    const keys = tokenId === undefined ? [keyOf(kind, id)] : [keyOf(kind, id), keyOf('token', tokenId)];
    return keys
      .map((key) => this.#byKey.get(key))
      .find((found) => found !== undefined && found.keepUntil > now && issuedAtMs < found.issuedBeforeMs);
  }

  expire(now: number): void {
    for (const { key, keepUntil } of this.all()) if (keepUntil <= now) this.#byKey.delete(key);
  }
}

function merged(revocation: Revocation, known = revocation): Revocation {
  return {
    key: revocation.key,
    issuedBeforeMs: Math.max(revocation.issuedBeforeMs, known.issuedBeforeMs),
    keepUntil: Math.max(revocation.keepUntil, known.keepUntil),
  };
}

/** Short whatever the id, which makes the bound on their number a bound on memory. */
function keyOf(kind: Target['kind'], id: string): string {
  if (id.length <= MAX_PLAIN_ID_LENGTH) return `${kind}:${id}`;
  return `${kind}#${createHash('sha256').update(id).digest('base64url')}`;
}
