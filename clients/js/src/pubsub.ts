import { Connection, type ConnectionState, type StateListener } from './connection/connection.ts';
import type { TransportOptions } from './connection/open-link.ts';
import { Credentials, type Token } from './credentials.ts';
import { RingcastError } from './error.ts';
import { idempotencyKey } from './idempotency.ts';
import { MAX_PENDING_CALLS, REBUILD_WAIT_MS } from './limits.ts';
import { pipe } from './pipe/index.ts';
import type { PipeOptions, PipeResult, PipeSource } from './pipe/options.ts';
import { publish } from './producer/index.ts';
import type {
  Frame,
  HistoryPage,
  OutgoingMessage,
  Presence,
  PresenceUpdate,
  Receipt,
  StreamOutcome,
  Untyped,
} from './protocol.ts';
import { Rest, type RequestOptions } from './rest.ts';
import { Inbox } from './subscription/inbox.ts';
import type { Stream } from './subscription/stream.ts';
import { Subscription, type SubscribeOptions, type SubscriptionOwner } from './subscription/subscription.ts';
import { pause, withDeadline, type Timing } from './timing.ts';
import { pathSegment, topicPath } from './topic.ts';

export interface PubSubOptions extends TransportOptions, Partial<Timing> {
  /** The server's `ws`, `wss`, `http` or `https` address, with or without `/ws`. */
  url: string;
  token: Token;
  fetch?: typeof fetch;
}

interface Abortable {
  signal?: AbortSignal;
}

/** A Ringcast client. It connects when first subscribed, and stays connected until `disconnect`. */
export class PubSub {
  #rest: Rest;
  #connection: Connection;
  #pendingCalls = 0;
  #owner: SubscriptionOwner = {
    remove: (subscription) => this.#connection.remove(subscription),
    isLost: async ({ topic, id }) => {
      await pause(REBUILD_WAIT_MS);
      if (this.state === 'closed') return false;
      return this.request('GET', `${topicPath(topic)}/streams/${pathSegment(id)}`).then(
        () => false,
        ({ code }) => code === 'not_found',
      );
    },
  };

  constructor(options: PubSubOptions) {
    const {
      url,
      token,
      timeoutMs = 30_000,
      heartbeatMs = 15_000,
      minBackoffMs = 500,
      maxBackoffMs = 15_000,
    } = options;
    const address = /^(?:ws|http)(s?:\/\/[^/?#\s]+[^?#\s]*?)(\/ws)?\/*$/.exec(url);
    if (!address)
      throw new RingcastError('invalid_request', 'url must be a ws(s) or http(s) address with no query');
    if (!token) throw new RingcastError('unauthenticated', 'token is required');
    const timing = { timeoutMs, heartbeatMs, minBackoffMs, maxBackoffMs };
    this.#rest = new Rest('http' + address[1], new Credentials(token, timeoutMs), timing, options.fetch);
    this.#connection = new Connection(this.#rest, options);
  }

  get state(): ConnectionState {
    return this.#connection.state;
  }

  /** Why the client is reconnecting, or why it gave up. */
  get error(): RingcastError | undefined {
    return this.#connection.error;
  }

  /** The transport in use, while connected. */
  get transport(): 'websocket' | 'sse' | undefined {
    return this.#connection.link?.transport;
  }

  /** @internal */
  get timing(): Timing {
    return this.#rest.timing;
  }

  /** Returns the way to stop listening. */
  onState(listener: StateListener): () => void {
    this.#connection.listeners.add(listener);
    return () => void this.#connection.listeners.delete(listener);
  }

  /** Starts connecting now. Calls made from here on share the connection. */
  connect(): void {
    this.#connection.start();
  }

  /** Ends every subscription and forgets the token. The client can be used again, by another person too. */
  disconnect(): void {
    this.#connection.stop();
  }

  /** Puts a fresh token in force. A wildcard is never refused, so this is how it gains a newly shared topic. */
  renewToken(): Promise<void> {
    return this.#connection.renewToken();
  }

  /** Resolves once the server has confirmed the topic or wildcard, and the replay is delivered. */
  async subscribe<Data = Untyped>(
    topic: string,
    options: SubscribeOptions<Data> = {},
  ): Promise<Subscription<Data>> {
    let lastError = this.error;
    const subscription = this.watch(topic, {
      ...options,
      onRetry: (error) => {
        lastError = error;
        if (error.misconfigured) subscription.end(error);
        else options.onRetry?.(error);
      },
    });
    try {
      await withDeadline(
        this.timing.timeoutMs,
        undefined,
        () => subscription.ready,
        () => lastError,
        () => this.#connection.busyAt,
      );
      return subscription;
    } catch (error) {
      subscription.end(error as RingcastError);
      throw error;
    }
  }

  /** As `subscribe`, but returns at once and waits for the server however long it takes. */
  watch<Data = Untyped>(topic: string, options: SubscribeOptions<Data> = {}): Subscription<Data> {
    const subscription = new Subscription(topic, options, this.#owner);
    if (!options.signal?.aborted) this.#connection.add(subscription);
    return subscription;
  }

  /** Yields one answer from its start, after each change, until it ends. It may have ended or not yet begun. */
  async *stream(
    topic: string,
    id: string,
    options: Abortable & { throttleMs?: number } = {},
  ): AsyncGenerator<Stream, void> {
    // Each state holds all before it, so a slow loop is given only the latest.
    const changes = new Inbox<true>();
    let unread: Stream | undefined;
    const subscription = this.watch(topic, {
      ...options,
      since: 0,
      filter: { data: { stream_id: id } },
      onEnd: (error) => changes.end(error),
      onStream: (stream) => {
        if (!unread) changes.push(true);
        unread = stream;
      },
    });
    for await (const changed of changes.read(() => subscription.end())) {
      const stream = changed && unread!;
      unread = undefined;
      yield stream;
      if (stream.status !== 'streaming') return;
    }
  }

  /** Lands once, even if it has to be sent again after a reconnect. */
  async publish(topic: string, message: OutgoingMessage, { signal }: Abortable = {}): Promise<Receipt> {
    const {
      type: message_type,
      data,
      ttl,
      transient,
      idempotencyKey: idempotency_key = idempotencyKey(),
    } = message;
    // The copy fails now on what JSON cannot hold, and keeps a retry from seeing later changes to `data`.
    const frame = JSON.parse(
      JSON.stringify({ type: 'publish', topic, message_type, data, ttl, transient, idempotency_key }),
    );
    return publish(this.#rest, frame, (each) => this.#call(each, signal));
  }

  /** Sets this client's status or metadata in a topic it has joined. It is restored after a reconnect. */
  async updatePresence(topic: string, update: PresenceUpdate): Promise<void> {
    await this.publish(topic, { type: 'presence.update', data: update });
  }

  /** Stops a stream for everyone. */
  cancel(
    topic: string,
    id: string,
    { reason, signal }: Abortable & { reason?: string } = {},
  ): Promise<StreamOutcome> {
    return this.#call({ type: 'cancel', topic, stream_id: id, reason }, signal);
  }

  /** For backends: relays a provider's answer, and aborts the provider's call on a cancel. */
  pipe(topic: string, source: PipeSource, options: PipeOptions = {}): Promise<PipeResult> {
    return pipe(this.#rest, this.#connection.options, topic, source, options);
  }

  async history<Data = Untyped>(
    topic: string,
    { signal, ...query }: Abortable & { since?: number; before?: string; limit?: number } = {},
  ): Promise<HistoryPage<Data>> {
    return this.request('GET', `${topicPath(topic)}/history`, { query, signal });
  }

  async presence(topic: string, { signal }: Abortable = {}): Promise<Presence> {
    const { members = [], count } = await this.request('GET', `${topicPath(topic)}/presence`, { signal });
    return { members, count };
  }

  /** Calls any REST route with this client's token, retries and errors. */
  request<Result = Untyped>(method: string, path: string, options?: RequestOptions): Promise<Result> {
    return this.#rest.request(method, path, options);
  }

  async #call(frame: Frame, signal?: AbortSignal): Promise<Untyped> {
    if (this.#pendingCalls >= MAX_PENDING_CALLS) throw new RingcastError('queue_full', 'Too many calls');
    const call = this.#connection.call(frame, signal);
    this.#pendingCalls++;
    return call.finally(() => this.#pendingCalls--);
  }
}
