import { subjectOf } from '../credentials.ts';
import {
  canWaitOut,
  connectionLost,
  errorFrom,
  hasExpired,
  isTemporary,
  needsNewToken,
  notify,
  wrapError,
  type RingcastError,
} from '../error.ts';
import { MAX_TOKEN_REFUSALS, PROBE_MS, RENEW_INTERVAL_MS, STABLE_MS } from '../limits.ts';
import type { Frame, PresenceUpdate, Untyped } from '../protocol.ts';
import { signedOut, type Rest } from '../rest.ts';
import { isOwnUpdate, mergeUpdate } from '../subscription/presence.ts';
import type { Subscription } from '../subscription/subscription.ts';
import { backoffMs, onAbort, pause, withDeadline } from '../timing.ts';
import { isOffline, watchDevice } from './device.ts';
import type { Link, LinkEvents } from './link.ts';
import { openLink, type TransportOptions } from './open-link.ts';
import { Outbox, type Courier } from './outbox.ts';

export type ConnectionState = 'idle' | 'connecting' | 'connected' | 'reconnecting' | 'closed';
export type StateListener = (state: ConnectionState, error?: RingcastError) => void;

/** Keeps a link open, and carries the subscriptions and unanswered calls from each link to the next. */
export class Connection {
  state: ConnectionState = 'idle';
  error?: RingcastError;
  link?: Link;
  /** When a long replay or a backlog last moved on, or the device woke. Calls wait on from then. */
  busyAt = 0;
  readonly listeners = new Set<StateListener>();
  #subscriptions = new Set<Subscription>();
  /** What this client last said of itself in each topic, to say again on a new link. */
  #ownPresence = new Map<string, PresenceUpdate>();
  #outbox: Outbox = new Outbox({
    send: (frame) => {
      const { topic } = frame;
      // What went over REST before the connection began is not overtaken.
      const turn = this.link?.transport === 'websocket' && this.#rest.latest.get(topic);
      if (turn) void turn.then(() => this.#outbox.flush(topic));
      // Only a member can change its presence.
      if (!this.link || turn || (isOwnUpdate(frame) && !this.#isLive(topic))) return false;
      this.link.send(frame);
      return true;
    },
    remedy: (topic, error, attempt) => this.#remedy(topic, error, attempt),
    landed: (frame, waited) => {
      if (waited) this.#progress();
      this.#remember(frame);
    },
  });
  #running?: AbortController;
  /** Of the latest attempt to open a link. */
  #events!: LinkEvents;
  #attempt = 0;
  #attemptedAt = 0;
  #backoff?: AbortController;
  /** The page is in the back/forward cache. */
  #away = false;
  /** The topics that the link's token was asked for. */
  #asked: string[] = [];
  #token = '';
  #user: unknown;
  #renewAt = 0;
  #renewal?: AbortSignal;
  #tokenRefusals = 0;
  #rest: Rest;
  readonly options: TransportOptions;

  constructor(rest: Rest, options: TransportOptions) {
    this.#rest = rest;
    this.options = options;
    rest.credentials.subscribed = () => [...this.#subscriptions].map(({ topic }) => topic);
  }

  start(): void {
    if (this.#running) return;
    const { signal } = (this.#running = new AbortController());
    this.#tokenRefusals = this.#attempt = 0;
    this.#away = false;
    const leave = () => {
      this.#away = true;
      this.#restart();
    };
    watchDevice((networkChanged) => this.#wake(networkChanged), leave, signal);
    void this.#run(signal);
    this.#setState('connecting');
  }

  stop(error?: RingcastError): void {
    const subscriptions = [...this.#subscriptions];
    this.#running?.abort();
    this.#backoff?.abort();
    this.#running = this.link = this.#user = undefined;
    this.#subscriptions.clear();
    this.#rest.credentials.reset();
    this.#dropIntents(error ?? signedOut());
    this.#setState('closed', error);
    for (const subscription of subscriptions) subscription.end(error);
  }

  add(subscription: Subscription): void {
    this.#subscriptions.add(subscription);
    this.#request(subscription.topic);
    this.start();
  }

  remove(subscription: Subscription): void {
    const { topic } = subscription;
    if (!this.#subscriptions.delete(subscription)) return;
    if (!this.#group(topic).length) this.#ownPresence.delete(topic);
    this.#sync(topic);
    this.#outbox.flush(topic);
  }

  /** Goes over REST unless a connection is wanted anyway, so a backend that only publishes holds nothing open. */
  call(frame: Frame, signal?: AbortSignal): Promise<Untyped> {
    const rest = this.#rest;
    if (!this.#running || this.#away) return rest.send(frame, signal);
    const send = (deadline: AbortSignal) => {
      // The status stands even if the wait for its answer does not.
      onAbort(deadline, () => signal?.aborted || this.#remember(frame));
      return this.#outbox.add(frame, deadline);
    };
    const excusedAt = () => (isOffline() ? performance.now() : this.busyAt);
    return withDeadline(rest.timing.timeoutMs, signal, send, () => this.error, excusedAt);
  }

  async renewToken(): Promise<void> {
    this.#rest.credentials.expire();
    // A link that is still opening has the old token, so it starts over.
    if (this.link) await this.#authorize();
    else this.#restart();
  }

  #group(topic: string): Subscription[] {
    return [...this.#subscriptions].filter((subscription) => subscription.topic === topic);
  }

  #isLive(topic: string): boolean {
    return this.#group(topic).every(({ live }) => live);
  }

  #request(topic: string): void {
    // A wildcard is never refused, so the token function would not hear of it.
    if (this.link && topic.includes('*') && !this.#asked.includes(topic) && this.#rest.credentials.expire()) {
      const sync = () => this.#sync(topic);
      this.#authorize().then(sync, sync);
    } else this.#sync(topic);
  }

  #sync(topic: string): void {
    this.link?.sync(topic, this.#group(topic));
  }

  #progress(): void {
    this.busyAt = performance.now();
  }

  #remember(frame: Frame): void {
    const { topic, data } = frame;
    if (isOwnUpdate(frame) && this.#group(topic).length)
      this.#ownPresence.set(topic, mergeUpdate(this.#ownPresence.get(topic), data));
  }

  #dropIntents(error: RingcastError): void {
    this.#outbox.rejectAll(error);
    this.#ownPresence.clear();
  }

  #setState(state: ConnectionState, error?: RingcastError): void {
    this.state = state;
    this.error = error;
    for (const listener of [...this.listeners]) notify(listener, state, error);
  }

  #restart(): void {
    this.#events?.fail(connectionLost('The connection closed'));
  }

  #wake(networkChanged?: boolean): void {
    this.#progress();
    this.#away = false;
    this.#attempt = 0;
    this.#backoff?.abort();
    if (this.link) this.link.probe(networkChanged);
    else if (Date.now() - this.#attemptedAt > PROBE_MS) {
      // An attempt from before may hang, in its handshake or in the token function.
      this.#rest.credentials.expire();
      this.#restart();
    }
  }

  async #run(running: AbortSignal): Promise<void> {
    const rest = this.#rest;
    let warned = false;
    while (!running.aborted) {
      this.#attemptedAt = Date.now();
      const error = await this.#holdLink(running);
      if (running.aborted) return;
      if (this.state === 'connected' && Date.now() - this.#attemptedAt > STABLE_MS) this.#attempt = 0;
      if (error.code === 'message_too_large') this.#outbox.rejectLargest(error);
      else if (!this.#canRecover(error)) return this.stop(error);
      if (error.misconfigured) this.#outbox.rejectAll(error);
      if (!warned && !rest.credentials.proven && !this.listeners.size) {
        warned = true;
        console.warn(error);
      }
      const { signal } = (this.#backoff = new AbortController());
      const subscriptions = [...this.#subscriptions];
      this.#setState('reconnecting', error);
      for (const { options } of subscriptions) notify(options.onRetry, error);
      do await pause(backoffMs(rest.timing, this.#attempt++, error), signal);
      while (this.#away && !signal.aborted);
      if (!running.aborted && needsNewToken(error)) void rest.credentials.replace();
    }
  }

  /** A provider may hand out a stale token for a while, as after sleep. One that has never worked is set up wrong. */
  #canRecover(error: RingcastError): boolean {
    if (!needsNewToken(error)) return canWaitOut(error);
    const { proven, renewable } = this.#rest.credentials;
    const isStale = hasExpired(error) || (proven && error.code !== 'token_revoked');
    return renewable && (isStale || ++this.#tokenRefusals < MAX_TOKEN_REFUSALS);
  }

  /** Opens one link, and resolves to the reason it ended. */
  #holdLink(running: AbortSignal): Promise<RingcastError> {
    return new Promise((resolve) => {
      const rest = this.#rest;
      const stop = new AbortController();
      const { signal } = stop;
      const release = onAbort(running, () => stop.abort());
      let link: Link;
      const events: LinkEvents = (this.#events = {
        signal,
        fail: (error) => {
          if (signal.aborted) return;
          this.link = undefined;
          for (const subscription of this.#subscriptions) subscription.live = false;
          release();
          stop.abort();
          resolve(error);
        },
        receive: (frame, target) => {
          if (signal.aborted) return;
          if (frame.type === 'auth.ok') this.#adopt(link);
          else this.#receive(frame, target);
        },
      });
      const open = async () => {
        // The token function then hears of every subscription that is made in this turn.
        await 0;
        if (!signal.aborted) await this.#authorize();
        if (signal.aborted) return;
        link = await openLink(rest, this.options, this.#token, events);
        if (link.transport === 'sse') events.receive({ type: 'auth.ok' });
      };
      withDeadline(rest.timing.timeoutMs, signal, open).catch((error) => events.fail(wrapError(error)));
    });
  }

  #adopt(link: Link): void {
    // SSE learns whether its token is good only when it subscribes.
    if (link.transport === 'websocket') this.#accepted();
    if (this.link === link) return;
    this.link = link;
    for (const topic of new Set(this.#rest.credentials.subscribed())) this.#request(topic);
    this.#outbox.resend();
    this.#setState('connected');
  }

  #accepted(): void {
    this.#tokenRefusals = 0;
    this.#rest.credentials.proven = true;
  }

  #receive(frame: Frame, target: Subscription | undefined): void {
    const { type, code } = frame;
    const addressees = target ? [target] : this.#subscriptions;
    if (type === 'auth.error' && !this.link) this.#events.fail(errorFrom(frame));
    else if (type === 'auth.expiring' || type === 'auth.error') void this.#renew(this.#events.signal);
    else if (type === 'history') this.#progress();
    else if (type === 'error' && target) this.#refuse(target, errorFrom(frame));
    else if (type === 'subscribed' && target) this.#confirm(target, frame);
    else if (frame.ref) this.#outbox.settle(frame);
    else if (code === 'message_too_large') this.#outbox.rejectLargest(errorFrom(frame));
    else if (type === 'unsubscribed' && code) {
      for (const subscription of [...addressees].filter(({ topic }) => frame.topics.includes(topic))) {
        // A token that was fetched for this topic has had its say.
        subscription.renewed = this.#asked.includes(subscription.topic);
        this.#refuse(subscription, errorFrom(frame));
      }
    } else for (const subscription of addressees) subscription.receive(frame);
  }

  #confirm(subscription: Subscription, frame: Frame): void {
    const { topic } = subscription;
    this.#accepted();
    subscription.confirm(frame);
    const data = this.#ownPresence.get(topic);
    if (data && this.#isLive(topic))
      this.#outbox.add({ type: 'publish', topic, message_type: 'presence.update', data }).catch(() => {});
    this.#outbox.flush(topic);
  }

  #refuse(subscription: Subscription, error: RingcastError): void {
    const link = this.link!;
    // Over SSE, a subscription's response is where the link's own failures show.
    const concernsLink =
      needsNewToken(error) ||
      error.code === 'disconnected' ||
      (link.transport === 'sse' && isTemporary(error));
    if (concernsLink) return this.#events.fail(error);
    const { topic, options } = subscription;
    const forbidden = error.code === 'forbidden';
    const remedy =
      (forbidden ? !subscription.renewed : canWaitOut(error)) &&
      this.#remedy(topic, error, subscription.attempts++);
    if (!remedy) return subscription.end(error);
    subscription.live = false;
    if (!forbidden) notify(options.onRetry, error);
    void remedy.then((failure) => {
      if (this.link !== link) return;
      if (failure) notify(options.onRetry, failure);
      else subscription.renewed ||= forbidden;
      link.forget(subscription);
      this.#sync(topic);
    });
  }

  /** See `Courier.remedy`. */
  #remedy(topic: string, error: RingcastError, attempt: number): ReturnType<Courier['remedy']> {
    const { credentials, timing } = this.#rest;
    const { signal } = this.#events;
    const backOff = (failure?: RingcastError) =>
      pause(backoffMs(timing, attempt, error), signal).then(() => failure);
    if (error.code !== 'forbidden') return backOff();
    if (!credentials.renewable) return undefined;
    return this.#authorize(credentials.replace([topic])).then(() => undefined, backOff);
  }

  /** Puts a token in force on the link, and says whether it is a new one. */
  async #authorize(asking = this.#rest.credentials.get()): Promise<boolean> {
    const { asked } = this.#rest.credentials;
    const { signal } = this.#events;
    const token = await asking;
    if (signal.aborted) return false;
    const isNew = token !== this.#token;
    const user = subjectOf(token) ?? this.#user;
    if ((this.#user ?? user) !== user) {
      // Nothing that one person queued is sent as another.
      this.#dropIntents(signedOut());
      if (this.link) this.#restart();
    } else if (isNew) this.link?.renew(token);
    this.#asked = asked;
    this.#token = token;
    this.#user = user;
    return isNew;
  }

  /** Asks until the token is a new one: a provider may fail, or hand back the one it has cached. */
  async #renew(signal: AbortSignal): Promise<void> {
    if (this.#renewal === signal) return;
    this.#renewal = signal;
    do {
      // Also paces tokens so brief that the server warns of each one at once.
      await pause(Math.max(0, this.#renewAt - performance.now()), signal);
      if (signal.aborted || !this.#rest.credentials.expire()) return;
      this.#renewAt = performance.now() + RENEW_INTERVAL_MS;
    } while (!(await this.#authorize().catch(() => false)));
    this.#renewal = undefined;
  }
}
