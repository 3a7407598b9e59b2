import type { Logger } from 'pino';
import type { Action } from '../core/access/identity.ts';
import type { Relation } from '../core/access/requirement.ts';
import { isRecord } from '../core/access/shape.ts';
import { RingcastError } from '../core/errors.ts';
import { FairCache } from '../core/limits/fair-cache.ts';
import { FairQueue } from '../core/limits/fair-queue.ts';
import { Shares, type Tenant, USER_SHARE } from '../core/limits/shares.ts';
import { fetchJson, StatusError } from './fetch-json.ts';

/** A user with one question never waits behind another's many. */
const CALLS = { atOnce: 32, spare: 32 };
const MAX_OPEN_INQUIRIES = 2048;
const MAX_CACHED_CHARACTERS = 4_000_000;
/** An answer counts as at least this much, which bounds their number too. */
const MIN_ANSWER_CHARACTERS = 200;
/** Short, so that a session which was just created or shared opens promptly. */
const MAX_DENIAL_CACHE_MS = 5000;
const WARNING_INTERVAL_MS = 5000;
/** Made once, as one frame may meet it a thousand times. */
const TOO_MANY = new RingcastError(
  'share_exceeded',
  'This user has too many questions waiting for AUTHZ_URL',
  1000,
);

export interface WebhookOptions {
  readonly url: string;
  readonly timeoutMs: number;
  readonly cacheMs: number;
  readonly secret: string | undefined;
  readonly log: Logger;
  /** Charges a user for a call, and returns what that must wait for. */
  readonly turn?: ((tenant: Tenant) => Promise<void> | undefined) | undefined;
}

/** The request body. All of it is the cache key, since the answer may depend on any field. */
export interface Inquiry {
  readonly user_id: string;
  readonly org_id: string | null;
  readonly relation: Relation;
  readonly id: string;
  readonly action: Action;
  readonly topic: string;
}

/** Asks `AUTHZ_URL` what a token does not say. */
export class Webhook {
  readonly #options: WebhookOptions;
  readonly #calls = new FairQueue(CALLS);
  readonly #shares = new Shares(MAX_OPEN_INQUIRIES * USER_SHARE);
  readonly #open = new Map<string, Promise<boolean>>();
  readonly #answers = new FairCache<{ allowed: boolean; untilMs: number }>(MAX_CACHED_CHARACTERS);
  #warnedAtMs = -Infinity;

  constructor(options: WebhookOptions) {
    this.#options = options;
  }

  cached(inquiry: Inquiry): boolean | undefined {
    const answer = this.#answers.get(JSON.stringify(inquiry));
    return answer !== undefined && performance.now() < answer.untilMs ? answer.allowed : undefined;
  }

  /** Equal inquiries share one call. Rejects with `unavailable`, or `share_exceeded`; a failure is never cached. */
  async ask(tenant: Tenant, inquiry: Inquiry): Promise<boolean> {
    const key = JSON.stringify(inquiry);
    let answer = this.#open.get(key);
    if (answer) return answer;
    const shares = this.#shares;
    if (!shares.allows(tenant, 1)) throw TOO_MANY;
    // Once the queue is full it takes only the first question of a user, and those only up to as many again.
    if (shares.total >= MAX_OPEN_INQUIRIES * (shares.heldBy(tenant) === 0 ? 2 : 1))
      throw this.#failure('too many questions are waiting for it');
    const claim = shares.claim(tenant, undefined, 1);
    // The deadline starts here, so it covers the wait for a free call too.
    const dueAtMs = performance.now() + this.#options.timeoutMs;
    answer = Promise.resolve(this.#options.turn?.(tenant))
      .then(() => this.#calls.run(tenant, () => this.#call(key, dueAtMs)))
      .then((allowed) => this.#remember(tenant, key, allowed))
      .finally(() => {
        this.#open.delete(key);
        shares.release(claim);
      });
    this.#open.set(key, answer);
    return answer;
  }

  async #call(body: string, dueAtMs: number): Promise<boolean> {
    const { url, secret: bearer } = this.#options;
    const timeoutMs = Math.ceil(dueAtMs - performance.now());
    if (timeoutMs <= 0) throw this.#failure('it did not answer in time');
    try {
      return readVerdict(await fetchJson(url, { body, timeoutMs, bearer }));
    } catch (error) {
      if (error instanceof StatusError && (error.status === 403 || error.status === 404)) return false;
      throw this.#failure((error as Error).message);
    }
  }

  #remember(tenant: Tenant, key: string, allowed: boolean): boolean {
    const ttl = Math.min(this.#options.cacheMs, allowed ? Infinity : MAX_DENIAL_CACHE_MS);
    const answer = { allowed, untilMs: performance.now() + ttl };
    if (ttl > 0) this.#answers.set(tenant, key, answer, Math.max(MIN_ANSWER_CHARACTERS, key.length));
    return allowed;
  }

  #failure(reason: string): RingcastError {
    if (performance.now() - this.#warnedAtMs >= WARNING_INTERVAL_MS) {
      this.#warnedAtMs = performance.now();
      this.#options.log.warn({ reason }, 'AUTHZ_URL failed, so access is denied');
    }
    return new RingcastError('unavailable', `The authorization service gave no verdict: ${reason}`);
  }
}

function readVerdict(answer: unknown): boolean {
  const verdict = isRecord(answer) ? (answer.allow ?? answer.allowed) : answer;
  if (typeof verdict !== 'boolean') throw new Error('expected {"allow": true} or {"allow": false}');
  return verdict;
}
