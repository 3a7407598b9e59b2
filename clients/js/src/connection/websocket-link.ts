import { RingcastError, errorFrom, type ErrorCode } from '../error.ts';
import type { Frame, Untyped } from '../protocol.ts';
import type { Subscription } from '../subscription/subscription.ts';
import { onAbort } from '../timing.ts';
import type { Link, LinkEvents } from './link.ts';

/** The browser's `WebSocket`, Node's, or the one from the `ws` package. */
export type WebSocketClass = new (url: string) => Untyped;
type Socket = WebSocket & { terminate?(): void };

const OPEN_TIMEOUT_MS = 4000;

/** Resolves to nothing where the upgrade is refused or swallowed. */
export function openSocket(
  Class: WebSocketClass,
  url: string,
  signal: AbortSignal,
): Promise<Socket | undefined> {
  return new Promise((resolve) => {
    const socket: Socket = new Class(url);
    const giveUp = () => {
      socket.onerror = () => {};
      clearTimeout(timer);
      resolve(undefined);
      socket.close();
    };
    const timer = setTimeout(giveUp, OPEN_TIMEOUT_MS);
    socket.onopen = () => (clearTimeout(timer), resolve(socket));
    socket.onerror = () => (clearTimeout(timer), resolve(undefined));
    onAbort(signal, giveUp);
  });
}

/** The server keeps one set of options for a name, so it gets the widest that any subscription needs. */
function sharedOptions(group: Subscription[]): object {
  const all = group.map(({ options }) => options);
  const filters = new Set(group.map(({ serverFilter }) => JSON.stringify(serverFilter)));
  return {
    presence: all.some(({ presence }) => presence !== false) && undefined,
    filter: filters.size === 1 ? group[0]!.serverFilter : undefined,
    throttle_ms: Math.min(...all.map(({ throttleMs }) => throttleMs ?? 0)),
  };
}

export function webSocketLink(socket: Socket, token: string, heartbeatMs: number, events: LinkEvents): Link {
  const send = (frame: Frame) => socket.send(JSON.stringify(frame));
  const awaitingReply = new Map<string, Subscription>();
  const requested = new WeakSet<Subscription>();
  const sentOptions = new Map<string, string>();
  let lastRef = 0;
  let heard = true;
  let refusal: RingcastError | undefined;

  // Judged by ticks and not by the clock, so a hidden tab's slow timers cannot make a live link look dead.
  const heartbeat = setInterval(() => {
    if (heard) send({ type: 'ping' });
    else {
      events.fail(new RingcastError('connection_lost', 'The server went silent'));
      socket.terminate?.();
    }
    heard = false;
  }, heartbeatMs);
  onAbort(events.signal, () => clearInterval(heartbeat));

  socket.onmessage = ({ data }) => {
    heard = true;
    let frame: Frame;
    try {
      frame = JSON.parse(data);
    } catch {
      return events.fail(new RingcastError('connection_lost', 'The server sent a frame that is not JSON'));
    }
    if (frame.code && frame.ref === undefined) refusal = errorFrom(frame);
    const target = awaitingReply.get(frame.ref);
    awaitingReply.delete(frame.ref);
    events.receive(frame, target);
  };
  socket.onclose = ({ code, reason }) => {
    if (refusal?.code === reason) return events.fail(refusal);
    const known: Record<number, ErrorCode> = {
      1009: 'message_too_large',
      4001: 'invalid_token',
      4003: 'disconnected',
    };
    events.fail(new RingcastError(known[code] ?? 'connection_lost', `The connection closed (${code})`));
  };

  function sync(topic: string, group: Subscription[]): void {
    const topics = [topic];
    if (!group.length) {
      if (sentOptions.delete(topic)) send({ type: 'unsubscribe', topics });
      return;
    }
    const options = sharedOptions(group);
    const fresh = group.filter((subscription) => !requested.has(subscription));
    for (const subscription of fresh) {
      const ref = `s${++lastRef}`;
      requested.add(subscription);
      awaitingReply.set(ref, subscription);
      send({ type: 'subscribe', ref, topics, ...options, ...subscription.cursor.request() });
    }
    // Only the options change here: the reply has no `ref`, so its replay reaches nobody.
    const changed = sentOptions.get(topic) !== JSON.stringify(options);
    if (changed && !fresh.length) send({ type: 'subscribe', topics, ...options });
    sentOptions.set(topic, JSON.stringify(options));
  }

  const renew = (token: string) => send({ type: 'auth', token });
  renew(token);
  return { transport: 'websocket', send, sync, renew };
}
