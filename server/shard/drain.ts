import { setTimeout as sleep } from 'node:timers/promises';
import type { ConnectionActor } from '../../actors/connection/connection-actor.ts';
import type { Shard } from '../../actors/shard.ts';
import { RingcastError } from '../../core/errors.ts';
import type { HttpServer } from '../../transports/http/http-server.ts';
import type { SocketLimiter } from '../../transports/http/wire/socket-limiter.ts';

const STEP_MS = 50;
/** So few clients a second are no storm, and a host that has only a handful stops at once. */
const MIN_CLIENTS_PER_SECOND = 100;
/** How long an ending may take to reach its topic, which may be waiting for Redis. */
const ENDING_GRACE_MS = 1000;
/** How long a client has to finish its side of a close. */
const CLOSE_GRACE_MS = 1000;

export interface DrainTimes {
  /** Clients are moved off evenly over this time. */
  readonly periodMs: number;
  /** Piped streams have this long. */
  readonly timeoutMs: number;
}

export function stopping(): RingcastError {
  return new RingcastError('unavailable', 'The server is stopping');
}

/** Resolves when a shard has no client left, and its host no piped stream. */
export async function drain(shard: Shard, { periodMs, timeoutMs }: DrainTimes): Promise<void> {
  const { connections, producers, board } = shard;
  const startedAt = performance.now();
  const perStep = Math.ceil(
    STEP_MS * Math.max(MIN_CLIENTS_PER_SECOND / 1000, connections.count / Math.max(1, periodMs)),
  );
  let wasPiping = false;
  for (; ; await sleep(STEP_MS)) {
    const elapsedMs = performance.now() - startedAt;
    // A load balancer takes a moment to turn away, and a model's answer cannot be sent a second time.
    if (elapsedMs >= Math.min(periodMs, timeoutMs / 2)) producers.refusePipes(stopping());
    if (elapsedMs >= timeoutMs) producers.failPipes(stopping());
    const isPiping = board.total('pipes') > 0 && elapsedMs < timeoutMs + ENDING_GRACE_MS;
    // A single host's readers have nowhere else to get the rest, nor the ending that is still on its way.
    const holdsReaders = isPiping || wasPiping;
    // What has been published by now goes out before the close.
    shard.poll();
    shard.mailbox.bundles.sendOldest(Infinity);
    shard.feeds.flush();
    const movable = connections.all().filter((connection) => !(holdsReaders && readsOpenStream(connection)));
    for (const connection of movable.slice(0, perStep)) connection.close(stopping());
    if (!isPiping && connections.count === 0) return producers.refusePipes(stopping());
    wasPiping = isPiping;
  }
}

/** Closes every socket, after the answers to the requests that are under way. */
export async function closeSockets(
  shard: Shard,
  http: HttpServer,
  limiter: SocketLimiter,
  { periodMs }: DrainTimes,
): Promise<void> {
  const startedAt = performance.now();
  // Only a host that has failed comes here with clients or pipes.
  shard.producers.failPipes(stopping());
  for (const connection of shard.connections.all()) connection.close(stopping());
  const allowedMs = (): number => Math.max(CLOSE_GRACE_MS, http.requestsUnderWay > 0 ? periodMs : 0);
  for (http.close(); limiter.socketCount > 0 && performance.now() - startedAt < allowedMs(); http.close())
    await sleep(10);
  limiter.destroyAll();
}

function readsOpenStream({ subscriptions }: ConnectionActor): boolean {
  for (const { feed, isHolding } of subscriptions.all())
    if (feed.openStreams.length > 0 || isHolding) return true;
  return false;
}
