import { RingcastError, errorFrom, wentSilent, wrapError } from '../error.ts';
import { PROBE_MS } from '../limits.ts';
import type { Frame, Untyped } from '../protocol.ts';
import type { Subscription } from '../subscription/subscription.ts';
import { onAbort } from '../timing.ts';
import type { Link, LinkEvents } from './link.ts';

/** The browser's `WebSocket`, Node's, or the one from the `ws` package. */
export type WebSocketClass = new (url: string) => Untyped;
type Socket = WebSocket & { terminate?(): void };

/** Resolves to nothing where the upgrade is refused or swallowed. */
export function openSocket(
  Class: WebSocketClass,
  url: string,
  timeoutMs: number,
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
    const timer = setTimeout(giveUp, timeoutMs);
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
  /** The start of the replay that the next `subscribed` ends. */
  const pages: unknown[][] = [];
  let lastRef = 0;
  let heard = true;
  let probing: ReturnType<typeof setTimeout> | undefined;
  let refusal: RingcastError | undefined;

  function giveUp(): void {
    events.fail(wentSilent());
    socket.terminate?.();
  }

  // Judged by ticks and not by the clock, so a hidden tab's slow timers cannot make a live link look dead.
  const heartbeat = setInterval(() => {
    if (heard) send({ type: 'ping' });
    else giveUp();
    heard = false;
  }, heartbeatMs);
  onAbort(events.signal, () => (clearInterval(heartbeat), clearTimeout(probing)));

  function probe(): void {
    send({ type: 'ping' });
    probing ??= setTimeout(giveUp, PROBE_MS);
  }

  socket.onmessage = ({ data }) => {
    heard = true;
    clearTimeout(probing);
    probing = undefined;
    let frame: Frame;
    try {
      frame = JSON.parse(data);
    } catch (cause) {
      return events.fail(wrapError(cause));
    }
    if (frame.history) pages.push(frame.history);
    if (frame.type === 'subscribed') frame.history = pages.splice(0).flat();
    if (frame.code && frame.ref === undefined) refusal = errorFrom(frame);
    const target = awaitingReply.get(frame.ref);
    awaitingReply.delete(frame.ref);
    events.receive(frame, target);
  };
  socket.onclose = ({ code, reason }) => {
    // A proxy may close with any code. Ringcast says why first, and repeats that as the reason.
    if (refusal?.code === reason) return events.fail(refusal);
    const cause = code === 1009 ? 'message_too_large' : 'connection_lost';
    events.fail(new RingcastError(cause, `The connection closed (${code})`));
  };

  function sync(topic: string, group: Subscription[]): void {
    const topics = [topic];
    if (!group.length) {
      if (sentOptions.delete(topic)) send({ type: 'unsubscribe', topics });
      return;
    }
    const options = sharedOptions(group);
    const request = { topics, paged: true, ...options };
    const fresh = group.filter((subscription) => !requested.has(subscription));
    for (const subscription of fresh) {
      const ref = `s${++lastRef}`;
      requested.add(subscription);
      awaitingReply.set(ref, subscription);
      send({ type: 'subscribe', ref, ...request, ...subscription.cursor.request() });
    }
    // Only the options change here: the reply has no `ref`, so its replay reaches nobody.
    const changed = sentOptions.get(topic) !== JSON.stringify(options);
    if (changed && !fresh.length) send({ type: 'subscribe', ...request });
    sentOptions.set(topic, JSON.stringify(options));
  }

  const renew = (token: string) => send({ type: 'auth', token });
  renew(token);
  return {
    transport: 'websocket',
    send,
    sync,
    renew,
    probe,
    forget: (subscription) => requested.delete(subscription),
  };
}
