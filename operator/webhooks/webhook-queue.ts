import { FairQueue } from '../../core/limits/fair-queue.ts';
import { Shares, USER_SHARE } from '../../core/limits/shares.ts';
import { Backoff } from '../backoff.ts';
import type { QueueLedger } from '../metrics/queue-ledger.ts';
import type { Endpoint } from './endpoint.ts';
import type { WebhookEvent } from './events.ts';

const MAX_REQUESTS = 32;
const MAX_WAIT_MS = 60_000;
/** A failed request keeps its place this long, so that many topics together cannot hammer a sick backend. */
const FAILURE_HOLD_MS = 125;
const STOP_GRACE_MS = 3000;
/** What an event costs besides its body, when it has a lane to itself. */
const EVENT_BYTES = 1500;

export interface QueueLimits {
  readonly maxBytes: number;
  readonly retryPeriodMs: number;
}

/** Posts each topic's events one at a time and in order. A topic whose event fails holds up no other. */
export class WebhookQueue {
  readonly #endpoint: Endpoint;
  readonly #limits: QueueLimits;
  readonly #ledger: QueueLedger;
  readonly #backoff = new Backoff(MAX_WAIT_MS);
  readonly #inTurn = new FairQueue({ atOnce: MAX_REQUESTS, perUser: MAX_REQUESTS * USER_SHARE });
  /** For each topic that has events waiting, the delivery of its last. */
  readonly #lanes = new Map<string, Promise<void>>();
  readonly #shares: Shares;

  constructor(endpoint: Endpoint, limits: QueueLimits, ledger: QueueLedger) {
    this.#endpoint = endpoint;
    this.#limits = limits;
    this.#ledger = ledger;
    this.#shares = new Shares(limits.maxBytes * USER_SHARE);
  }

  add(event: WebhookEvent): void {
    const shares = this.#shares;
    this.#ledger.queued();
    if (!shares.allows(event.tenant))
      return this.#ledger.lost(1, 'one user had filled its share of the queue');
    if (shares.total >= this.#limits.maxBytes) return this.#ledger.lost(1, 'the queue was full');
    const claim = shares.claim(event.tenant, undefined, EVENT_BYTES + event.body.length);
    const delivery = (this.#lanes.get(event.topic) ?? Promise.resolve()).then(async () => {
      await this.#deliver(event);
      shares.release(claim);
      if (this.#lanes.get(event.topic) === delivery) this.#lanes.delete(event.topic);
    });
    this.#lanes.set(event.topic, delivery);
  }

  async close(): Promise<void> {
    await this.#backoff.stop(Promise.all(this.#lanes.values()), STOP_GRACE_MS);
    this.#endpoint.close();
    this.#ledger.close();
  }

  async #deliver(event: WebhookEvent): Promise<void> {
    for (let failures = 1; !this.#backoff.isOver; failures++) {
      const askedMs = await this.#inTurn.run(event.tenant, () => this.#attempt(event));
      if (askedMs === undefined) return;
      await this.#backoff.sleep(Math.max(Math.min(askedMs, MAX_WAIT_MS), this.#backoff.waitAfter(failures)));
    }
  }

  /** Resolves to the wait that the backend asks for; or to nothing, when the event is done with. */
  async #attempt(event: WebhookEvent): Promise<number | undefined> {
    if (this.#backoff.isOver) return undefined;
    if (Date.now() - event.happenedAtMs > this.#limits.retryPeriodMs) {
      this.#ledger.lost(1, 'WEBHOOK_RETRY_PERIOD ran out');
      return undefined;
    }
    const rejection = await this.#endpoint.post(event);
    if (this.#backoff.isOver) return undefined;
    if (rejection === undefined) {
      this.#ledger.delivered(1);
      return undefined;
    }
    this.#ledger.failed(rejection.reason);
    await this.#backoff.sleep(FAILURE_HOLD_MS);
    return rejection.retryAfterMs;
  }
}
