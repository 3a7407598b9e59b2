import { LRUCache } from 'lru-cache';
import pLimit from 'p-limit';
import type { Logger } from 'pino';
import type { Action } from '../core/access/identity.ts';
import type { Relation } from '../core/access/requirement.ts';
import { isRecord } from '../core/access/shape.ts';
import { RingcastError } from '../core/errors.ts';
import { fetchJson, StatusError } from './fetch-json.ts';

const MAX_CONCURRENT_CALLS = 32;
const MAX_OPEN_INQUIRIES = 2048;
const MAX_CACHED_ANSWERS = 20_000;
const MAX_CACHED_CHARACTERS = 4_000_000;
/** Short, so that a session which was just created or shared opens promptly. */
const MAX_DENIAL_CACHE_MS = 5000;
const WARNING_INTERVAL_MS = 5000;

export interface WebhookOptions {
  readonly url: string;
  readonly timeoutMs: number;
  readonly cacheMs: number;
  readonly secret: string | undefined;
  readonly log: Logger;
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
  readonly #limit = pLimit(MAX_CONCURRENT_CALLS);
  readonly #open = new Map<string, Promise<boolean>>();
  readonly #answers = new LRUCache<string, boolean>({
    max: MAX_CACHED_ANSWERS,
    maxSize: MAX_CACHED_CHARACTERS,
    sizeCalculation: (_allowed, key) => key.length,
  });
  #warnedAtMs = -Infinity;

  constructor(options: WebhookOptions) {
    this.#options = options;
  }

  cached(inquiry: Inquiry): boolean | undefined {
    return this.#answers.get(JSON.stringify(inquiry));
  }

  /** Equal inquiries share one call. Rejects with `unavailable`; a failure is never cached. */
  async ask(inquiry: Inquiry): Promise<boolean> {
    const key = JSON.stringify(inquiry);
    let answer = this.#open.get(key);
    if (answer) return answer;
    if (this.#open.size >= MAX_OPEN_INQUIRIES) throw this.#failure('too many questions are waiting for it');
    // The deadline starts here, so it covers the wait for a free call too.
    const signal = AbortSignal.timeout(this.#options.timeoutMs);
    answer = this.#limit(() => this.#call(inquiry, signal))
      .then((allowed) => this.#remember(key, allowed))
      .finally(() => this.#open.delete(key));
    this.#open.set(key, answer);
    return answer;
  }

  async #call(body: Inquiry, signal: AbortSignal): Promise<boolean> {
    try {
      return readVerdict(await fetchJson(this.#options.url, { body, signal, bearer: this.#options.secret }));
    } catch (error) {
      if (error instanceof StatusError && (error.status === 403 || error.status === 404)) return false;
      throw this.#failure((error as Error).message);
    }
  }

  #remember(key: string, allowed: boolean): boolean {
    const ttl = Math.min(this.#options.cacheMs, allowed ? Infinity : MAX_DENIAL_CACHE_MS);
    if (ttl > 0) this.#answers.set(key, allowed, { ttl });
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
