import { RingcastError, notify } from '../error.ts';
import type { Filter, Frame, Member, Message, Position, Presence, Untyped } from '../protocol.ts';
import { onAbort } from '../timing.ts';
import { matchesTopic } from '../topic.ts';
import { Cursor, type Checkpoint } from './cursor.ts';
import { passesFilter } from './filter.ts';
import { Inbox } from './inbox.ts';
import { isPresence, reducePresence } from './presence.ts';
import { reduceStream, type Stream } from './stream.ts';

export interface SubscribeOptions<Data = Untyped> {
  /** Replay messages later than this Unix time in milliseconds. */
  since?: number;
  /** Replay what follows an earlier `checkpoint()`. */
  resume?: Checkpoint;
  /** `false` subscribes without joining. */
  presence?: boolean;
  /** Also deliver `presence.*` changes as messages, which is how a wildcard sees them. */
  presenceMessages?: boolean;
  filter?: Filter;
  /** At most one delta of a stream in this time. */
  throttleMs?: number;
  /** Unsubscribes on abort. */
  signal?: AbortSignal;
  onMessage?: (message: Message<Data>) => void;
  /** The whole member list of a named topic, after each change. */
  onPresence?: (members: Member[], count: number) => void;
  /** A model answer so far, after each change. */
  onStream?: (stream: Stream) => void;
  /** Messages of this topic were lost for good. */
  onGap?: (topic: string) => void;
  /** Why the server has not confirmed the subscription yet, or again. The client keeps trying. */
  onRetry?: (error: RingcastError) => void;
  /** The subscription has ended, with the error unless this client ended it. */
  onEnd?: (error?: RingcastError) => void;
}

/** What a subscription needs from its client. */
export interface SubscriptionOwner {
  remove(subscription: Subscription): void;
  /** Resolves to whether the server no longer knows the stream. */
  isLost(stream: Stream): Promise<boolean>;
}

export class Subscription<Data = Untyped> {
  readonly topic: string;
  /** Resolves once the server has confirmed and the replay is delivered. */
  readonly ready: Promise<void>;
  #presence: Presence = { members: [], count: 0 };
  /** @internal */
  readonly options: SubscribeOptions<Data>;
  /** @internal */
  readonly cursor: Cursor;
  /** @internal The server's filter would hide presence changes, so a subscription that wants them filters here. */
  readonly serverFilter?: Filter;
  /** @internal Until the server confirms it, frames on a shared link belong to other subscriptions. */
  live = false;
  /** @internal Refusals since the server last confirmed it. */
  attempts = 0;
  /** @internal A fresh token has been tried since the server last confirmed it. */
  renewed = false;
  #owner: SubscriptionOwner;
  #openStreams = new Map<string, Stream>();
  #inbox = new Inbox<Message<Data>>();
  #buffers: boolean;
  #ended = false;
  #resolve!: () => void;
  #reject!: (error: unknown) => void;
  #release?: () => void;

  /** @internal */
  constructor(topic: string, options: SubscribeOptions<Data>, owner: SubscriptionOwner) {
    this.topic = topic;
    this.options = options;
    this.cursor = new Cursor(options.since, options.resume);
    if (!options.onPresence) this.serverFilter = options.filter;
    this.#owner = owner;
    this.#buffers = !(options.onMessage ?? options.onPresence ?? options.onStream);
    this.ready = new Promise((resolve, reject) => ((this.#resolve = resolve), (this.#reject = reject)));
    this.ready.catch(() => {});
    this.#release = onAbort(options.signal, () => this.end());
  }

  unsubscribe(): void {
    this.end();
  }

  /** The place after the last message that this subscription received. */
  checkpoint(): Checkpoint {
    return this.cursor.checkpoint();
  }

  /** Leaving the loop unsubscribes. */
  [Symbol.asyncIterator](): AsyncGenerator<Message<Data>, void> {
    this.#buffers = true;
    return this.#inbox.read(() => this.end());
  }

  /** @internal */
  end(error?: RingcastError): void {
    if (this.#ended) return;
    this.#ended = true;
    this.#release?.();
    this.#owner.remove(this);
    this.#reject(error ?? this.options.signal?.reason ?? new RingcastError('closed', 'Unsubscribed'));
    this.#inbox.end(error);
    notify(this.options.onEnd, error);
  }

  /** @internal Takes the server's `subscribed`. */
  confirm({ history = [], positions = {}, gaps = [], watermark }: Frame): void {
    if (this.#ended) return;
    const { cursor } = this;
    this.live = true;
    this.attempts = 0;
    this.renewed = false;
    this.#inbox.allowance = history.length;
    for (const topic of gaps) this.#reportGap(topic);
    for (const message of history) this.#deliver(message);
    for (const [topic, position] of Object.entries<Position>(positions)) cursor.advance(topic, position);
    cursor.since = undefined;
    cursor.watermark = watermark;
    this.#resolve();
  }

  /** @internal */
  receive(frame: Frame): void {
    if (!this.live || this.#ended) return;
    const { type, message_type = 'message', ...fields } = frame;
    const { topic, watermark } = frame;
    if (watermark && this.topic.includes('*') && type !== 'subscribed') this.cursor.watermark = watermark;
    if (!topic || !matchesTopic(this.topic, topic)) return;
    if (type === 'message') this.#deliver({ type: message_type, ...fields } as Message);
    if (type === 'gap') this.#reportGap(topic);
    if (type === 'presence.snapshot')
      this.#setPresence(topic, { members: frame.members ?? [], count: frame.count });
  }

  #deliver(message: Message): void {
    const { options, cursor } = this;
    if (this.#ended || cursor.hasSeen(message)) return;
    if (isPresence(message)) {
      this.#setPresence(message.topic, reducePresence(this.#presence, message));
      if (!options.presenceMessages) return;
    }
    const wanted = passesFilter(message, options.filter);
    if (wanted && this.#buffers && !this.#inbox.push(message)) {
      return this.end(new RingcastError('slow_consumer', `Too many unread messages of ${this.topic}`));
    }
    cursor.advance(message.topic, message);
    if (!wanted) return;
    notify(options.onMessage, message);
    if (options.onStream) this.#assemble(message);
  }

  #assemble(message: Message): void {
    const key = `${message.topic} ${message.data?.stream_id}`;
    const stream = reduceStream(this.#openStreams.get(key), message);
    if (!stream || this.#ended) return;
    if (stream.status === 'streaming') this.#openStreams.set(key, stream);
    else this.#openStreams.delete(key);
    notify(this.options.onStream, stream);
  }

  #setPresence(topic: string, presence: Presence): void {
    if (topic !== this.topic) return;
    this.#presence = presence;
    notify(this.options.onPresence, presence.members, presence.count);
  }

  /** A stream's ending may be among what was lost, and nobody should wait for it for ever. */
  #reportGap(topic: string): void {
    notify(this.options.onGap, topic);
    this.#openStreams.forEach(async (stream, key) => {
      if (!matchesTopic(topic, stream.topic) || !(await this.#owner.isLost(stream))) return;
      const data = { stream_id: stream.id, code: 'unavailable', message: 'The rest of the stream was lost' };
      if (this.#openStreams.has(key))
        this.#assemble({ type: 'stream.error', topic: stream.topic, data } as Message);
    });
  }
}
