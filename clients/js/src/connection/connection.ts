import { RingcastError, errorFrom, isTemporary, needsNewToken, notify, wrapError } from '../error.ts';
import type { Frame, Untyped } from '../protocol.ts';
import type { Rest } from '../rest.ts';
import type { Subscription } from '../subscription/subscription.ts';
import { backoffMs, onAbort, pause, withDeadline } from '../timing.ts';
import type { Link, LinkEvents } from './link.ts';
import { Outbox } from './outbox.ts';
import { sseLink } from './sse-link.ts';
import { openSocket, webSocketLink, type WebSocketClass } from './websocket-link.ts';

export type ConnectionState = 'idle' | 'connecting' | 'connected' | 'reconnecting' | 'closed';
export type StateListener = (state: ConnectionState, error?: RingcastError) => void;

export interface TransportOptions {
  /** `auto`, the default, uses SSE and REST where a WebSocket cannot be had. */
  transport?: 'auto' | 'websocket' | 'sse';
  /** For a runtime that has none of its own, such as Node 20. */
  WebSocket?: WebSocketClass;
}

/** A link that lasted this long resets the backoff. One that is dropped at once does not. */
const STABLE_MS = 5000;
const RENEW_INTERVAL_MS = 5000;

/** Keeps a link open, and carries the subscriptions and unanswered calls from each link to the next. */
export class Connection {
  state: ConnectionState = 'idle';
  error?: RingcastError;
  link?: Link;
  readonly listeners = new Set<StateListener>();
  readonly subscriptions = new Set<Subscription>();
  #outbox = new Outbox();
  #running?: AbortController;
  #token = '';
  #renewedAt = 0;
  #renewal?: AbortSignal;
  #tokenRefusals = 0;
  #rest: Rest;
  #options: TransportOptions;

  constructor(rest: Rest, options: TransportOptions) {
    this.#rest = rest;
    this.#options = options;
  }

  start(): void {
    if (this.#running) return;
    this.#running = new AbortController();
    this.#tokenRefusals = 0;
    void this.#run(this.#running.signal);
    this.#setState('connecting');
  }

  stop(error?: RingcastError): void {
    const subscriptions = [...this.subscriptions];
    this.#running?.abort();
    this.#running = this.link = undefined;
    this.subscriptions.clear();
    this.#outbox.rejectAll(error ?? new RingcastError('closed', 'The client was disconnected'));
    this.#setState('closed', error);
    for (const subscription of subscriptions) subscription.end(error);
  }

  add(subscription: Subscription): void {
    this.subscriptions.add(subscription);
    this.#sync(subscription.topic);
    this.start();
  }

  remove(subscription: Subscription): void {
    if (this.subscriptions.delete(subscription)) this.#sync(subscription.topic);
  }

  /** Goes over REST unless a connection is wanted anyway, so a backend that only publishes holds nothing open. */
  call(frame: Frame, signal?: AbortSignal): Promise<Untyped> {
    const send = (deadline: AbortSignal) =>
      this.#running
        ? this.#outbox.add(frame, deadline, (sent) => this.link?.send(sent))
        : this.#rest.send(frame, deadline);
    return withDeadline(this.#rest.timing.timeoutMs, signal, send, () => this.error ?? this.#rest.lastError);
  }

  #sync(topic: string): void {
    this.link?.sync(
      topic,
      [...this.subscriptions].filter((subscription) => subscription.topic === topic),
    );
  }

  #setState(state: ConnectionState, error?: RingcastError): void {
    this.state = state;
    this.error = error;
    for (const listener of [...this.listeners]) notify(listener, state, error);
  }

  async #run(running: AbortSignal): Promise<void> {
    for (let attempt = 0; !running.aborted; attempt++) {
      const startedAt = Date.now();
      const error = await this.#holdLink(running);
      if (running.aborted) return;
      if (this.state === 'connected' && Date.now() - startedAt > STABLE_MS) attempt = 0;
      this.link = undefined;
      for (const subscription of this.subscriptions) subscription.live = false;
      if (error.code === 'message_too_large') this.#outbox.rejectLargest(error);
      else if (!this.#canRecover(error)) return this.stop(error);
      this.#setState('reconnecting', error);
      await pause(backoffMs(this.#rest.timing, attempt, error), running);
    }
  }

  #canRecover(error: RingcastError): boolean {
    return needsNewToken(error)
      ? this.#rest.credentials.expire() && ++this.#tokenRefusals < 3
      : isTemporary(error);
  }

  /** Opens one link, and resolves to the reason it ended. */
  #holdLink(running: AbortSignal): Promise<RingcastError> {
    return new Promise((resolve) => {
      const stop = new AbortController();
      const { signal } = stop;
      const release = onAbort(running, () => stop.abort());
      let link: Link;
      const events: LinkEvents = {
        signal,
        fail: (error) => (release(), stop.abort(), resolve(error)),
        receive: (frame, target) => {
          if (signal.aborted) return;
          if (frame.type === 'auth.ok') this.#adopt(link);
          else this.#receive(frame, target, events);
        },
      };
      withDeadline(this.#rest.timing.timeoutMs, signal, () => this.#open(events)).then(
        (opened) => {
          link = opened;
          if (link.transport === 'sse') events.receive({ type: 'auth.ok' });
        },
        (error) => {
          // A token function that hangs must be called afresh.
          if (error.code === 'timeout') this.#rest.credentials.expire();
          events.fail(wrapError(error));
        },
      );
    });
  }

  async #open(events: LinkEvents): Promise<Link> {
    const rest = this.#rest;
    const { signal } = events;
    const { transport, WebSocket = globalThis.WebSocket } = this.#options;
    const url = rest.url.replace('http', 'ws') + '/ws';
    const token = await rest.credentials.get();
    signal.throwIfAborted();
    this.#token = token;
    const trySocket = () =>
      transport !== 'sse' && WebSocket ? openSocket(WebSocket, url, signal).catch(() => {}) : undefined;
    let socket = await trySocket();
    if (!socket && transport !== 'websocket') {
      await (await rest.open('/healthz', { signal })).text();
      // The server is up, but perhaps only just: it takes a second failure to show that WebSocket is blocked.
      socket = await trySocket();
      if (!socket) return sseLink(rest, events);
    }
    if (!socket) throw new RingcastError('connection_lost', `Cannot open a WebSocket to ${url}`);
    return webSocketLink(socket, token, rest.timing.heartbeatMs, events);
  }

  #adopt(link: Link): void {
    // SSE learns whether its token is good only when it subscribes.
    if (link.transport === 'websocket') this.#tokenRefusals = 0;
    if (this.link === link) return;
    this.link = link;
    for (const { topic } of this.subscriptions) this.#sync(topic);
    for (const frame of this.#outbox.frames()) link.send(frame);
    this.#setState('connected');
  }

  #receive(frame: Frame, target: Subscription | undefined, events: LinkEvents): void {
    const { type } = frame;
    if (type === 'auth.expiring') void this.#renew(events.signal);
    else if (type === 'auth.error' && !this.link) events.fail(errorFrom(frame));
    else if (type === 'error' && target) this.#refuse(target, errorFrom(frame), events);
    else if (type === 'subscribed' && target) {
      this.#tokenRefusals = 0;
      target.confirm(frame);
    } else if (frame.ref) this.#outbox.settle(frame);
    else if (frame.code === 'message_too_large') this.#outbox.rejectLargest(errorFrom(frame));
    else for (const subscription of target ? [target] : this.subscriptions) subscription.receive(frame);
  }

  #refuse(subscription: Subscription, error: RingcastError, events: LinkEvents): void {
    const concernsLink = isTemporary(error) || needsNewToken(error) || error.code === 'disconnected';
    if (concernsLink) events.fail(error);
    else subscription.end(error);
  }

  /** Asks until the token is a new one: a provider may fail, or hand back the one it has cached. */
  async #renew(signal: AbortSignal): Promise<void> {
    const { credentials } = this.#rest;
    if (this.#renewal === signal) return;
    this.#renewal = signal;
    while (!signal.aborted) {
      // Also paces tokens so brief that the server warns of each one at once.
      await pause(Math.max(0, this.#renewedAt + RENEW_INTERVAL_MS - Date.now()), signal);
      if (signal.aborted || !credentials.expire()) return;
      this.#renewedAt = Date.now();
      const token = await credentials.get().catch(() => this.#token);
      if (token !== this.#token && !signal.aborted) {
        this.#renewal = undefined;
        return this.link?.renew((this.#token = token));
      }
    }
  }
}
