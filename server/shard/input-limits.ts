import { RingcastError } from '../../core/errors.ts';
import { Budget } from '../../core/limits/budget.ts';
import { USER_SHARE } from '../../core/limits/shares.ts';
import type { Context } from '../../transports/context.ts';
import { maxRequestBytes } from '../../transports/http/body.ts';
import type { HttpServer } from '../../transports/http/http-server.ts';
import { SocketLimiter } from '../../transports/http/wire/socket-limiter.ts';
import type { HostConfig } from '../host-config.ts';

/** Unfinished requests of pending sockets may take this part of the memory, and bodies being read as much again. */
const INPUT_MEMORY_SHARE = 1 / 16;
/** A shard makes room a little before the primary would refuse sockets outright. */
const SOCKET_SHARE = 0.95;
const WARNING_INTERVAL_MS = 10_000;
const IDLE_SWEEP_INTERVAL_MS = 1000;

export function inputBudgetOf({ capacity, settings, limits }: HostConfig, shardCount: number): Budget {
  const largestBytes = Math.max(settings.maxBatchBytes, maxRequestBytes(limits));
  const maxBytes = Math.max(2 * largestBytes, (capacity.memoryBytes * INPUT_MEMORY_SHARE) / shardCount);
  return new Budget(maxBytes, Math.max(largestBytes, maxBytes * USER_SHARE));
}

/** A limiter with this shard's share of the host's sockets. */
export function createSocketLimiter(
  { shard, log }: Context,
  { capacity }: HostConfig,
  http: HttpServer,
): SocketLimiter {
  const { board, index } = shard;
  const share = (total: number): number => Math.ceil(total / board.shardCount);
  const limits = {
    maxSockets: share(capacity.maxSockets * SOCKET_SHARE),
    maxPending: share(capacity.maxPendingConnections),
    maxPendingBytes: share(capacity.memoryBytes * INPUT_MEMORY_SHARE),
  };
  const refusal = new RingcastError('unavailable', 'There is no room for another socket');
  const warn = atMostEvery(WARNING_INTERVAL_MS, () => log.warn(limits, 'Sockets are being turned away'));
  return new SocketLimiter(limits, {
    serve: (socket) => http.accept(socket),
    crowded: atMostEvery(IDLE_SWEEP_INTERVAL_MS, () => http.closeIdle()),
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
