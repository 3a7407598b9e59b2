import type { Holding, Reader, ReadLoad } from '../../actors/admission-control.ts';
import { RingcastError } from '../../core/errors.ts';
import { type Claim, isUser, Shares, USER_SHARE } from '../../core/limits/shares.ts';

/** Heap, as measured: for one reader of a topic, and for a topic's feed and actor. */
const COST_BYTES = { subscription: 512, topic: 2048 };
/** A user is charged as if it were the only reader of each topic. */
const TOPIC_BYTES = COST_BYTES.subscription + COST_BYTES.topic;
/** A connection that holds no more than this has no claim, which would be a part of its memory. */
const UNCOUNTED_BYTES = 8 * 1024;
/** Enough for a thousand ordinary wildcards. Every shard takes these steps for a topic, at worst. */
const USER_MATCH_STEPS = 16_000;
/** Wildcards gain topics without asking, and may overrun the budget this far before their readers are closed. */
const OVERRUN = 1.5;
const FULL_RETRY_MS = 2000;

export function full(limit: string): RingcastError {
  return new RingcastError('unavailable', `The host is full, at ${limit}`, FULL_RETRY_MS);
}

/** One shard's part of `SUBSCRIPTIONS_MAX_BYTES`, and who holds it. */
export class SubscriptionBudget {
  /** Admitted, and not subscribed to yet. */
  reservedTopics = 0;
  readonly #maxBytes: number;
  readonly #bytes: Shares<Reader>;
  readonly #steps = new Shares(USER_MATCH_STEPS);
  readonly #claims = new Map<Reader, { bytes: Claim<Reader>; steps: Claim<undefined>; selectors: number }>();
  #selectorBytes = 0;

  constructor(maxBytes: number) {
    this.#maxBytes = maxBytes;
    this.#bytes = new Shares(maxBytes * USER_SHARE);
  }

  holds(reader: Reader, holding: Holding): void {
    const sizeBytes = bytesOf(holding);
    const known = this.#claims.get(reader);
    this.#selectorBytes -= known?.selectors ?? 0;
    if (sizeBytes <= UNCOUNTED_BYTES && holding.matchSteps === 0) {
      this.#bytes.release(known?.bytes);
      this.#steps.release(known?.steps);
      return void this.#claims.delete(reader);
    }
    const claims = known ?? {
      bytes: this.#bytes.claim(reader.tenant, reader, 0),
      steps: this.#steps.claim(reader.tenant, undefined, 0),
      selectors: 0,
    };
    if (known === undefined) this.#claims.set(reader, claims);
    this.#bytes.resize(claims.bytes, sizeBytes);
    this.#steps.resize(claims.steps, holding.matchSteps);
    this.#selectorBytes += claims.selectors = holding.selectorBytes;
  }

  /** Why a connection may not hold so much more, if it may not. Users that hold far more make room for it. */
  refusal(reader: Reader, load: ReadLoad, more: Holding, isAsked = true): RingcastError | undefined {
    const { tenant } = reader;
    const sizeBytes = bytesOf(more);
    if (sizeBytes <= 0) return undefined;
    if (more.matchSteps > 0 && !this.#steps.allows(tenant, more.matchSteps))
      return limit("This user's wildcards are too many, or too intricate");
    if (sizeBytes > this.#maxBytes) return limit('So many topics do not fit in SUBSCRIPTIONS_MAX_BYTES');
    if (!this.#bytes.allows(tenant, sizeBytes))
      return limit('This user has used its share of SUBSCRIPTIONS_MAX_BYTES');

    const roomBytes = isAsked
      ? this.#maxBytes - this.reservedTopics * TOPIC_BYTES - sizeBytes
      : this.#maxBytes * OVERRUN;
    while (this.#heldBytes(load) > roomBytes) {
      const largest = this.#bytes.largest(isUser);
      // Twice as much, so that two who hold alike do not close each other's connections for ever.
      if (
        largest === undefined ||
        this.#bytes.heldBy(largest) <= 2 * (this.#bytes.heldBy(tenant) + sizeBytes)
      )
        return full('SUBSCRIPTIONS_MAX_BYTES');
      const claim = this.#bytes.largestOf(largest)!;
      this.#bytes.release(claim);
      claim.item.close(full('SUBSCRIPTIONS_MAX_BYTES'));
    }
    return undefined;
  }

  #heldBytes({ count, subscriptionCount }: ReadLoad): number {
    return count * COST_BYTES.topic + subscriptionCount * COST_BYTES.subscription + this.#selectorBytes;
  }
}

function bytesOf({ topicCount, selectorBytes }: Holding): number {
  return topicCount * TOPIC_BYTES + selectorBytes;
}

function limit(message: string): RingcastError {
  return new RingcastError('subscription_limit', message);
}
