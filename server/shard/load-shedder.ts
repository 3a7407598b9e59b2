import { setImmediate as nextTurn, setTimeout as sleep } from 'node:timers/promises';
import pLimit from 'p-limit';
import type { AdmissionControl, ReadLoad } from '../../actors/admission-control.ts';
import type { Client } from '../../actors/observer.ts';
import type { Board } from '../../actors/ring/board.ts';
import type { Runtime } from '../../actors/runtime.ts';
import { RingcastError } from '../../core/errors.ts';
import type { RateTable } from '../../core/limits/rate-table.ts';
import { Pacer } from '../../transports/pacer.ts';
import type { HostConfig } from '../host-config.ts';
import { stopping } from './drain.ts';

const FULL_RETRY_MS = 2000;
const SUBSCRIBES_PER_TURN = 32;
/** A connection's next frame waits for this answer, so a flood of subscribes costs little even to refuse. */
const REFUSAL_DELAY_MS = 50;
/** Heap, as measured: for one reader of a topic, and for a topic's feed and actor. */
const COST_BYTES = { subscription: 512, topic: 2048 };
/** Wildcards gain topics without asking, and may overrun the budget this far before their readers are closed. */
const OVERRUN = 1.5;
/** A scan visits every topic of the host, and its answer may name them all. */
const SCANS = { atOnce: 4, maxWaitMs: 3000 };

interface ShedderDeps {
  readonly board: Board;
  readonly rates: RateTable;
  readonly runtime: Runtime;
}

/** What a shard refuses, so that those it has already taken on are served. */
export class LoadShedder implements AdmissionControl {
  isDraining = false;
  readonly #deps: ShedderDeps;
  readonly #config: HostConfig;
  readonly #budgetBytes: number;
  readonly #scans = pLimit(SCANS.atOnce);
  readonly #subscribes = new Pacer(SUBSCRIBES_PER_TURN);
  #reservedBytes = 0;

  constructor(deps: ShedderDeps, config: HostConfig) {
    this.#deps = deps;
    this.#config = config;
    this.#budgetBytes = config.capacity.subscriptionsMaxBytes / deps.board.shardCount;
  }

  connecting(): void {
    if (this.isDraining) throw stopping();
    const { maxConnections } = this.#config.capacity;
    if (this.#deps.board.total('connections') >= maxConnections) throw full(`${maxConnections} connections`);
  }

  subscribing({ id, identity }: Client): Promise<void> {
    const { rates, runtime } = this.#deps;
    const perSecond = this.#config.settings.rateLimitSubscribe;
    const key = `subscribe:${identity.kind === 'user' ? identity.id : id}`;
    const waitMs = perSecond === 0 ? 0 : rates.take(key, perSecond, runtime.now());
    if (waitMs === 0) return this.#subscribes.turn();
    return refuseSoon(
      new RingcastError('rate_limited', `The limit is ${perSecond} subscribes a second`, waitMs),
    );
  }

  /** Each waits for a turn of the loop: on one shard, a connection's scans would otherwise be one long task. */
  scanning<Value>(scan: () => Promise<Value>): Promise<Value> {
    const askedAt = performance.now();
    return this.#scans(() => {
      if (performance.now() - askedAt < SCANS.maxWaitMs) return nextTurn().then(scan);
      throw new RingcastError(
        'unavailable',
        'Too many wildcards are being matched; try again',
        FULL_RETRY_MS,
      );
    });
  }

  async attaching(load: ReadLoad, topicCount: number, attach: () => Promise<void>): Promise<void> {
    const sizeBytes = topicCount * (COST_BYTES.subscription + COST_BYTES.topic);
    if (sizeBytes > this.#budgetBytes)
      return refuseSoon(
        new RingcastError('subscription_limit', `${topicCount} topics do not fit in SUBSCRIPTIONS_MAX_BYTES`),
      );
    if (topicCount > 0 && heldBytes(load) + this.#reservedBytes + sizeBytes > this.#budgetBytes)
      return refuseSoon(full('SUBSCRIPTIONS_MAX_BYTES'));
    this.#reservedBytes += sizeBytes;
    try {
      await attach();
    } finally {
      this.#reservedBytes -= sizeBytes;
    }
  }

  growing(load: ReadLoad): RingcastError | undefined {
    return heldBytes(load) > this.#budgetBytes * OVERRUN ? full('SUBSCRIPTIONS_MAX_BYTES') : undefined;
  }
}

function heldBytes({ count, subscriptionCount }: ReadLoad): number {
  return count * COST_BYTES.topic + subscriptionCount * COST_BYTES.subscription;
}

function full(limit: string): RingcastError {
  return new RingcastError('unavailable', `The host is full, at ${limit}`, FULL_RETRY_MS);
}

function refuseSoon(error: RingcastError): Promise<never> {
  return sleep(REFUSAL_DELAY_MS).then(() => Promise.reject(error));
}
