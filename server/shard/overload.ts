import { setTimeout as sleep } from 'node:timers/promises';
import type { ConnectionActor } from '../../actors/connection/connection-actor.ts';
import type { Gate } from '../../actors/connection/connections.ts';
import type { Shard } from '../../actors/shard.ts';
import { RingcastError } from '../../core/errors.ts';
import type { Context } from '../../transports/context.ts';
import { maxRequestBytes } from '../../transports/http/body.ts';
import type { FrontDoor } from '../../transports/http/front-door.ts';
import { Lobby } from '../../transports/http/wire/lobby.ts';
import type { HostConfig } from '../host-config.ts';
import { stopping } from './drain.ts';

/** Unfinished requests of strangers may take this part of the memory, and bodies being read as much again. */
const INPUT_MEMORY_SHARE = 1 / 16;
/** A shard makes room a little before the primary would refuse sockets outright. */
const SOCKET_SHARE = 0.95;
const WARNING_INTERVAL_MS = 10_000;
const IDLE_SWEEP_INTERVAL_MS = 1000;
const FULL_RETRY_MS = 2000;
/** A connection's next frame waits for this answer, so a flood of subscribes costs little even to refuse. */
const REFUSAL_DELAY_MS = 50;

/** Refuses new connections on a host that is full or stopping, and subscribes that come too fast. */
export class HostGate implements Gate {
  isDraining = false;
  readonly #shard: Shard;
  readonly #config: HostConfig;

  constructor(shard: Shard, config: HostConfig) {
    this.#shard = shard;
    this.#config = config;
  }

  connecting(): void {
    if (this.isDraining) throw stopping();
    const { maxConnections } = this.#config.capacity;
    if (this.#shard.board.total('connections') >= maxConnections)
      throw new RingcastError(
        'unavailable',
        `The host is full, at ${maxConnections} connections`,
        FULL_RETRY_MS,
      );
  }

  subscribing({ id, identity }: ConnectionActor): Promise<never> | undefined {
    const { rates, runtime } = this.#shard;
    const perSecond = this.#config.settings.rateLimitSubscribe;
    const key = `subscribe:${identity.kind === 'user' ? identity.id : id}`;
    const waitMs = perSecond === 0 ? 0 : rates.take(key, perSecond, runtime.now());
    if (waitMs === 0) return undefined;
    const error = new RingcastError('rate_limited', `The limit is ${perSecond} subscribes a second`, waitMs);
    return sleep(REFUSAL_DELAY_MS).then(() => Promise.reject(error));
  }
}

export function bodyBudgetOf(
  { capacity, settings, limits }: HostConfig,
  shardCount: number,
): Context['bodyBudget'] {
  const largestBytes = Math.max(settings.maxBatchBytes, maxRequestBytes(limits));
  return { freeBytes: Math.max(2 * largestBytes, (capacity.memoryBytes * INPUT_MEMORY_SHARE) / shardCount) };
}

/** A lobby with this shard's share of the host's sockets. */
export function openLobby({ shard, log }: Context, { capacity }: HostConfig, door: FrontDoor): Lobby {
  const { board, index } = shard;
  const share = (total: number): number => Math.ceil(total / board.shardCount);
  const limits = {
    maxSockets: share(capacity.maxSockets * SOCKET_SHARE),
    maxStrangers: share(capacity.maxPendingConnections),
    maxStrangerBytes: share(capacity.memoryBytes * INPUT_MEMORY_SHARE),
  };
  const refusal = new RingcastError('unavailable', 'There is no room for another socket');
  const warn = atMostEvery(WARNING_INTERVAL_MS, () => log.warn(limits, 'Sockets are being turned away'));
  return new Lobby(limits, {
    serve: (socket) => door.accept(socket),
    crowded: atMostEvery(IDLE_SWEEP_INTERVAL_MS, () => door.closeIdle()),
    turnedAway() {
      shard.observer.refused?.(refusal);
      warn();
    },
    closed: () => board.set(index, 'socketsClosed', board.get(index, 'socketsClosed') + 1),
  });
}

function atMostEvery(intervalMs: number, task: () => void): () => void {
  let lastAt = -Infinity;
  return () => {
    if (performance.now() - lastAt < intervalMs) return;
    lastAt = performance.now();
    task();
  };
}
