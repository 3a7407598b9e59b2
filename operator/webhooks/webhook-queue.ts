import { type Turns, WORK_MS } from '../../actors/turns.ts';
import { FairQueue } from '../../core/limits/fair-queue.ts';
import { type Claim, Shares, USER_SHARE } from '../../core/limits/shares.ts';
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

/** A topic's events that wait, in order. The first is being delivered. */
type Lane = Set<Claim<WebhookEvent>>;

/** Posts each topic's events one at a time and in order. A topic whose event fails holds up no other. */
export class WebhookQueue {
  readonly #endpoint: Endpoint;
  readonly #limits: QueueLimits;
  readonly #ledger: QueueLedger;
  readonly #turns: Pick<Turns, 'take'>;
  readonly #backoff = new Backoff(MAX_WAIT_MS);
  readonly #inTurn = new FairQueue({ atOnce: MAX_REQUESTS, perUser: MAX_REQUESTS * USER_SHARE });
  readonly #lanes = new Map<string, Lane>();
  readonly #sending = new Set<Promise<void>>();
  readonly #shares: Shares<WebhookEvent>;

  constructor(endpoint: Endpoint, limits: QueueLimits, ledger: QueueLedger, turns: Pick<Turns, 'take'>) {
    this.#endpoint = endpoint;
    this.#limits = limits;
    this.#ledger = ledger;
    this.#turns = turns;
    this.#shares = new Shares(limits.maxBytes * USER_SHARE);
  }

  add(event: WebhookEvent): void {
    const shares = this.#shares;
    const sizeBytes = EVENT_BYTES + event.body.length;
    this.#ledger.queued();
    if (!shares.allows(event.tenant))
      return this.#ledger.lost(1, 'one user had filled its share of the queue');
    while (shares.total >= this.#limits.maxBytes) {
      const displaced = shares.displacedBy(event.tenant, sizeBytes);
      this.#ledger.lost(1, 'the queue was full');
      if (displaced === undefined) return;
      this.#remove(displaced);
    }
    const claim = shares.claim(event.tenant, event, sizeBytes);
    if (this.#lanes.get(event.topic)?.add(claim)) return;
    const lane = new Set([claim]);
    this.#lanes.set(event.topic, lane);
    const sending = this.#send(event.topic, lane).then(() => void this.#sending.delete(sending));
    this.#sending.add(sending);
  }

  async close(): Promise<void> {
    await this.#backoff.stop(Promise.all(this.#sending), STOP_GRACE_MS);
    this.#endpoint.close();
    this.#ledger.close();
  }

  async #send(topic: string, lane: Lane): Promise<void> {
    for (const claim of lane) {
      await this.#deliver(claim, lane);
      this.#remove(claim);
    }
    this.#lanes.delete(topic);
  }

  #remove(claim: Claim<WebhookEvent>): void {
    this.#lanes.get(claim.item.topic)!.delete(claim);
    this.#shares.release(claim);
  }

  async #deliver(claim: Claim<WebhookEvent>, lane: Lane): Promise<void> {
    const isGivenUp = (): boolean => this.#backoff.isOver || !lane.has(claim);
    for (let failures = 1; !isGivenUp(); failures++) {
      const askedMs = await this.#inTurn.run(claim.tenant, () => this.#attempt(claim, isGivenUp));
      if (askedMs === undefined) return;
      await this.#backoff.sleep(Math.max(Math.min(askedMs, MAX_WAIT_MS), this.#backoff.waitAfter(failures)));
    }
  }

  /** Resolves to the wait that the backend asks for; or to nothing, when the event is done with. */
  async #attempt(claim: Claim<WebhookEvent>, isGivenUp: () => boolean): Promise<number | undefined> {
    const event = claim.item;
    await this.#turns.take(event.tenant, WORK_MS.event);
    if (isGivenUp()) return undefined;
    if (Date.now() - event.happenedAtMs > this.#limits.retryPeriodMs) {
      this.#remove(claim);
      this.#ledger.lost(1, 'WEBHOOK_RETRY_PERIOD ran out');
      return undefined;
    }
    const rejection = await this.#endpoint.post(event);
    if (isGivenUp()) return undefined;
    if (rejection === undefined) {
      this.#remove(claim);
      this.#ledger.delivered(1);
      return undefined;
    }
    this.#ledger.failed(rejection.reason);
    await this.#backoff.sleep(FAILURE_HOLD_MS);
    return rejection.retryAfterMs;
  }
}
