import type { AccessPolicy, Identity } from '../../core/access/identity.ts';
import { quote, RingcastError } from '../../core/errors.ts';
import type { Limits } from '../../core/limits/limits.ts';
import type { RateTable } from '../../core/limits/rate-table.ts';
import type { Stamp } from '../../core/message-id.ts';
import { type Draft, senderOf } from '../../core/message.ts';
import { checkStreamId, streamIdOf } from '../../core/streams/stream-data.ts';
import { checkTopic } from '../../core/topic.ts';
import type { Mailbox } from '../mailbox.ts';
import type { StreamOutcome } from '../messages.ts';
import type { Client, ShardObserver } from '../observer.ts';
import { forbidden, requireAccess } from '../readable-topics.ts';
import type { Reply } from '../reply.ts';
import type { Runtime } from '../runtime.ts';
import type { Bundle } from './bundle.ts';
import type { Producers } from './producers.ts';

export type PublishRequest = Omit<Draft, 'sender' | 'stream' | 'ends'>;

export type PublisherNotice =
  /** A stream that this connection publishes has ended. */
  | { kind: 'streamOver'; outcome: StreamOutcome }
  /** A publish that asked for no answer was refused. */
  | { kind: 'refused'; error: RingcastError };

const RESERVED_TYPES = new Set(['presence.join', 'presence.leave', 'presence.update', 'presence.count']);
/** Streams in further topics of one connection end by their idle timeout, not by its disconnect. */
const MAX_STREAM_TOPICS = 10_000;

export interface PublisherDeps {
  readonly mailbox: Mailbox;
  readonly runtime: Runtime;
  readonly limits: Limits;
  readonly rates: RateTable;
  readonly access: AccessPolicy;
  readonly observer: ShardObserver;
  readonly producers: Producers;
}

/** The way in for one client's messages: the limits, the rules, and then the topic's shard. */
export class Publisher {
  identity: Identity;
  readonly #deps: PublisherDeps;
  readonly #sender: string;
  #producer: string;
  /** Where refusals go of publishes that want no answer. */
  #refusalsTo = 0;
  /** The shards that such publishes have gone to. */
  #unansweredHomes: Set<number> | undefined;
  /** The streams that a connection has written to and not yet heard the end of, by topic. */
  #streams: Map<string, Set<string>> | undefined;

  /** `attempt` tells apart the stream producers that share an identity and have no connection. */
  constructor(deps: PublisherDeps, identity: Identity, attempt = '') {
    this.#deps = deps;
    this.identity = identity;
    this.#sender = senderOf(identity);
    this.#producer = `rest:${this.#sender}${attempt}`;
  }

  /** `notify` tells the client of refusals, and of the end of its streams. */
  static ofConnection(
    deps: PublisherDeps,
    connection: Client,
    notify: (notice: PublisherNotice) => void,
  ): Publisher {
    const publisher = new Publisher(deps, connection.identity);
    const streams = (publisher.#streams = new Map<string, Set<string>>());
    const unanswered = (publisher.#unansweredHomes = new Set<number>());
    publisher.#refusalsTo = deps.mailbox.expectRefusals((error) => notify({ kind: 'refused', error }));
    publisher.#producer = deps.producers.add('conn:', connection.id, {
      streamOver(outcome) {
        const ids = streams.get(outcome.topic);
        if (ids?.delete(outcome.stream_id) && ids.size === 0) streams.delete(outcome.topic);
        notify({ kind: 'streamOver', outcome });
      },
      shardLost(lost) {
        if (!unanswered.delete(lost)) return;
        const message = 'A shard of the server was replaced; recent publishes with no "ref" may be lost';
        notify({ kind: 'refused', error: new RingcastError('unavailable', message) });
      },
    });
    return publisher;
  }

  /**
   * Throws, or rejects, if the message is refused here; what the topic says goes to `reply`.
   * Returns a promise only if it has to wait, and the client's next message must then wait for it.
   */
  publish(request: PublishRequest, reply?: Reply<Stamp>): Promise<void> | undefined {
    const { access, mailbox } = this.#deps;
    const draft = this.#draft(request);
    const home = mailbox.homeOf(draft.topic);
    const verdict = access.allows(this.identity, 'publish', draft.topic);
    if (verdict !== true || mailbox.room(home) !== undefined)
      return this.#sendLater(draft, home, verdict, reply);
    this.#send(draft, home, reply);
    return undefined;
  }

  /**
   * The short way for a message that is like those in its topic's open bundle: the
   * topic and the rules have been checked, and no object is made. False if it must go the long way.
   */
  publishAgain(
    bundle: Bundle,
    type: string,
    ttl: number,
    bytes: Buffer,
    start: number,
    end: number,
  ): boolean {
    const { limits, observer } = this.#deps;
    if (observer.published !== undefined || end - start > limits.maxMessageBytes) return false;
    if (!bundle.takes(this.#refusalsTo, type, ttl, streamIdOf(type, bytes, start, end), end - start))
      return false;
    this.spend('publish');
    bundle.add(bytes, start, end);
    return true;
  }

  /** Resolves to how the stream has ended, which is `cancelled` unless it had ended before. */
  async cancel(topic: string, streamId: string, reason = 'user'): Promise<StreamOutcome['status']> {
    checkTopic(topic, this.#deps.limits.maxTopicLength);
    checkStreamId(streamId);
    await requireAccess(this.#deps, this.identity, 'cancel', topic);
    return this.#deps.mailbox.askTopic({ ask: 'cancel', topic, streamId, reason, sender: this.#sender });
  }

  /** Takes one from this identity's allowance for `what`, or throws `rate_limited`. */
  spend(what: 'publish' | 'presence'): void {
    const { limits, rates, runtime } = this.#deps;
    const perSecond = this.identity.kind === 'service' ? limits.rateLimitService : limits.rateLimitUser;
    const waitMs = perSecond === 0 ? 0 : rates.take(what + this.#sender, perSecond, runtime.now());
    if (waitMs > 0)
      throw new RingcastError('rate_limited', `The limit is ${perSecond} messages a second`, waitMs);
  }

  close(): void {
    const { mailbox, producers } = this.#deps;
    mailbox.forget(this.#refusalsTo);
    producers.delete(this.#producer);
    for (const topic of this.#streams?.keys() ?? [])
      mailbox.tell({ kind: 'producerLeft', topic, producer: this.#producer });
  }

  #draft({ topic, type, data, ttl, transient, idempotencyKey }: PublishRequest): Draft {
    const { maxTopicLength, maxMessageBytes } = this.#deps.limits;
    checkTopic(topic, maxTopicLength);
    if (data.length > maxMessageBytes) {
      throw new RingcastError(
        'message_too_large',
        `data is ${data.length} bytes, and the limit is ${maxMessageBytes}`,
      );
    }
    if (RESERVED_TYPES.has(type))
      throw new RingcastError('invalid_message', `Only the server sends ${quote(type)}`);
    const id = streamIdOf(type, data);
    if (id !== undefined && transient)
      throw new RingcastError('invalid_message', "A stream's messages cannot be transient");
    const stream = id === undefined ? undefined : { id, producer: this.#producer, cancelUnwatchedMs: 0 };
    return {
      topic,
      type,
      data,
      sender: this.#sender,
      ttl,
      transient,
      idempotencyKey,
      stream,
      ends: undefined,
    };
  }

  async #sendLater(
    draft: Draft,
    home: number,
    verdict: boolean | Promise<boolean>,
    reply?: Reply<Stamp>,
  ): Promise<void> {
    if (!(await verdict)) throw forbidden('publish', draft.topic);
    await this.#deps.mailbox.room(home);
    this.#send(draft, home, reply);
  }

  #send(draft: Draft, home: number, reply: Reply<Stamp> | undefined): void {
    const { mailbox, observer } = this.#deps;
    const { topic, stream } = draft;
    this.spend('publish');
    if (stream !== undefined) this.#remember(topic, stream.id);
    if (reply === undefined) this.#unansweredHomes?.add(home);
    observer.published?.(this.identity, draft);
    mailbox.publish(home, draft, reply ? mailbox.expect(home, reply) : this.#refusalsTo);
  }

  #remember(topic: string, streamId: string): void {
    const streams = this.#streams;
    const ids = streams?.get(topic);
    if (ids !== undefined && ids.size < this.#deps.limits.streamMaxOpenPerTopic) ids.add(streamId);
    else if (ids === undefined && streams !== undefined && streams.size < MAX_STREAM_TOPICS)
      streams.set(topic, new Set([streamId]));
  }
}
