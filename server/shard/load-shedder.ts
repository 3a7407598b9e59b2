import { setImmediate as nextTurn, setTimeout as sleep } from 'node:timers/promises';
import type { AdmissionControl, Holding, Reader, ReadLoad } from '../../actors/admission-control.ts';
import type { Client } from '../../actors/observer.ts';
import type { Board } from '../../actors/ring/board.ts';
import type { Runtime } from '../../actors/runtime.ts';
import { RingcastError } from '../../core/errors.ts';
import { FairQueue } from '../../core/limits/fair-queue.ts';
import type { RateTable } from '../../core/limits/rate-table.ts';
import type { Tenant } from '../../core/limits/shares.ts';
import { Pacer } from '../../transports/pacer.ts';
import type { HostConfig } from '../host-config.ts';
import { stopping } from './drain.ts';
import { full, SubscriptionBudget } from './subscription-budget.ts';

const SUBSCRIBES_PER_TURN = 32;
/** A connection's next frame waits for this answer, so a flood of subscribes costs little even to refuse. */
const REFUSAL_DELAY_MS = 50;
/** A scan visits every topic of the host, and its answer may name them all. */
const SCANS = { atOnce: 4, perUser: 1 };
const MAX_SCAN_WAIT_MS = 3000;
const SCAN_RETRY_MS = 2000;
const ONE_TOPIC: Holding = { topicCount: 1, selectorBytes: 0, matchSteps: 0 };

interface ShedderDeps {
  readonly board: Board;
  readonly rates: RateTable;
  readonly runtime: Runtime;
  /** See `Turns.backoffMs`. */
  backoffMs(tenant: Tenant): number;
}

/** What a shard refuses, so that those it has already taken on are served. */
export class LoadShedder implements AdmissionControl {
  isDraining = false;
  readonly #deps: ShedderDeps;
  readonly #config: HostConfig;
  readonly #budget: SubscriptionBudget;
  readonly #scans = new FairQueue(SCANS);
  readonly #subscribes = new Pacer(SUBSCRIBES_PER_TURN);

  constructor(deps: ShedderDeps, config: HostConfig) {
    this.#deps = deps;
    this.#config = config;
    this.#budget = new SubscriptionBudget(config.capacity.subscriptionsMaxBytes / deps.board.shardCount);
  }

  connecting(): void {
    if (this.isDraining) throw stopping();
    const { maxConnections } = this.#config.capacity;
    if (this.#deps.board.total('connections') >= maxConnections) throw full(`${maxConnections} connections`);
  }

  subscribing({ id, identity, tenant }: Client): Promise<void> {
    const { rates, runtime } = this.#deps;
    const backoffMs = this.#deps.backoffMs(tenant);
    if (backoffMs > 0)
      return refuseSoon(
        new RingcastError('rate_limited', "This user has used its share of the server's time", backoffMs),
      );
    const perSecond = this.#config.settings.rateLimitSubscribe;
    const key = `subscribe:${identity.kind === 'user' ? identity.id : id}`;
    const waitMs = perSecond === 0 ? 0 : rates.take(key, perSecond, runtime.now());
    if (waitMs === 0) return this.#subscribes.turn(tenant);
    return refuseSoon(
      new RingcastError('rate_limited', `The limit is ${perSecond} subscribes a second`, waitMs),
    );
  }

  /** Each waits for a turn of the loop: on one shard, a connection's scans would otherwise be one long task. */
  scanning<Value>(tenant: Tenant, scan: () => Promise<Value>): Promise<Value> {
    const askedAt = performance.now();
    return this.#scans.run(tenant, () => {
      if (performance.now() - askedAt < MAX_SCAN_WAIT_MS) return nextTurn().then(scan);
      throw new RingcastError(
        'unavailable',
        'Too many wildcards are being matched; try again',
        SCAN_RETRY_MS,
      );
    });
  }

  selecting(reader: Reader, load: ReadLoad, more: Holding): void {
    const refusal = this.#budget.refusal(reader, load, more);
    if (refusal) throw refusal;
  }

  async attaching(
    reader: Reader,
    load: ReadLoad,
    topicCount: number,
    attach: (made: () => void) => Promise<void>,
  ): Promise<void> {
    const budget = this.#budget;
    const refusal = budget.refusal(reader, load, { ...ONE_TOPIC, topicCount });
    if (refusal) return refuseSoon(refusal);
    let left = topicCount;
    const unreserve = (count: number): void => {
      left -= count;
      budget.reservedTopics -= count;
    };
    budget.reservedTopics += topicCount;
    try {
      await attach(() => unreserve(Math.min(1, left)));
    } finally {
      unreserve(left);
    }
  }

  growing(reader: Reader, load: ReadLoad): RingcastError | undefined {
    return this.#budget.refusal(reader, load, ONE_TOPIC, false);
  }

  holds(reader: Reader, holding: Holding): void {
    this.#budget.holds(reader, holding);
  }
}

function refuseSoon(error: RingcastError): Promise<never> {
  return sleep(REFUSAL_DELAY_MS).then(() => Promise.reject(error));
}
