import type { AccessPolicy, Identity } from '../../core/access/identity.ts';
import { quote, RingcastError } from '../../core/errors.ts';
import type { Limits } from '../../core/limits/limits.ts';
import type { RateTable } from '../../core/limits/rate-table.ts';
import { ifUser } from '../../core/limits/shares.ts';
import type { Stamp } from '../../core/message-id.ts';
import { type Draft, senderOf } from '../../core/message.ts';
import { statusAfter } from '../../core/streams/events.ts';
import {
  breakOf,
  type Cause,
  draftBy,
  failureOf,
  fingerprintOf,
  LOST_IN_BREAK,
  type Writer,
} from '../../core/streams/loss.ts';
import { checkStreamId, namedStream, streamIdOf } from '../../core/streams/stream-data.ts';
import { checkTopic } from '../../core/topic.ts';
import type { Mailbox } from '../mailbox.ts';
import type { StreamOutcome } from '../messages.ts';
import type { Client, ShardObserver } from '../observer.ts';
import { forbidden, requireAccess } from '../readable-topics.ts';
import { promised, type Reply } from '../reply.ts';
import type { Runtime } from '../runtime.ts';
import type { Bundle } from './bundle.ts';
import type { Producers } from './producers.ts';
import { RefusedStreams } from './refused-streams.ts';
import { type UnreadFrame, WrittenStreams } from './written-streams.ts';

export type PublishRequest = Omit<Draft, 'sender' | 'stream' | 'ends'>;

export type PublisherNotice =
  /** A stream that this connection publishes has ended. */
  | { kind: 'streamOver'; outcome: StreamOutcome }
  /** A publish that asked for no answer was refused. */
  | { kind: 'refused'; error: RingcastError };

type Allowance = 'publish' | 'presence' | 'early-stop';

/** Twice the topics that a connection is known to write to. */
const MAX_DROPPED_STREAMS = 20_000;

const RESERVED_TYPES = new Set(['presence.join', 'presence.leave', 'presence.update', 'presence.count']);

/** A message that is refused for these would be taken later. After any other, its producer can only leave it out. */
const PASSING_CAUSES = new Set(['rate_limited', 'stream_limit']);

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
  /** Absent without a connection. */
  #streams: WrittenStreams | undefined;
  /** Absent with a connection, and until it is needed. */
  #refused: RefusedStreams | undefined;
  /** The streams that `drop` has seen to. */
  #broken: Set<string> | undefined;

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
    const streams = (publisher.#streams = new WrittenStreams(deps.limits.streamMaxOpenPerTopic));
    const unanswered = (publisher.#unansweredHomes = new Set<number>());
    publisher.#refusalsTo = deps.mailbox.expectRefusals((error) => notify({ kind: 'refused', error }));
    publisher.#producer = deps.producers.add('conn:', connection.id, {
      streamOver(outcome) {
        streams.ended(outcome.topic, outcome.stream_id);
        notify({ kind: 'streamOver', outcome });
      },
      shardLost(lost) {
        if (!unanswered.delete(lost)) return;
        const message = 'A shard of the server was replaced; recent publishes with no "ref" may be lost';
        const error = new RingcastError('unavailable', message);
        for (const [topic, id] of streams.unanswered((each) => deps.mailbox.homeOf(each) === lost))
          void publisher.lose(topic, id, error);
        notify({ kind: 'refused', error });
      },
    });
    // Made only to account for frames that came after the close.
    if (connection.isClosed) publisher.close();
    return publisher;
  }

  /**
   * Throws, or rejects, if the message is refused here; what the topic says goes to `reply`.
   * Returns a promise only if it has to wait, and the client's next message must then wait for it.
   */
  publish(request: PublishRequest, reply?: Reply<Stamp>): Promise<void> | undefined {
    const { access, mailbox } = this.#deps;
    try {
      const draft = this.#draft(request);
      const home = mailbox.homeOf(draft.topic);
      const verdict = access.allows(this.identity, 'publish', draft.topic);
      if (
        verdict !== true ||
        this.#isUsersStop(draft) ||
        this.#completesUnseen(draft) ||
        mailbox.room(home) !== undefined
      )
        return this.#sendLater(draft, home, verdict, reply).catch((error) =>
          this.refuse(request, error, reply !== undefined),
        );
      this.#send(draft, home, reply);
      return undefined;
    } catch (error) {
      return this.refuse(request, error, reply !== undefined);
    }
  }

  /** Throws `error`, or rejects with it once the message's stream knows what it lacks. */
  refuse(
    { topic, type, data }: Pick<PublishRequest, 'topic' | 'type' | 'data'>,
    error: unknown,
    isAnswered: boolean,
  ): Promise<never> {
    const id = error instanceof RingcastError && this.#isTopic(topic) ? namedStream(type, data) : undefined;
    if (id === undefined) throw error;
    const cause = error as RingcastError;
    const reject = (): Promise<never> => Promise.reject(cause);
    if (!isAnswered) return this.lose(topic, id, cause).then(reject);
    const follows =
      this.#streams === undefined && !(this.#refused ??= new RefusedStreams()).add(topic, id, cause);
    if (!PASSING_CAUSES.has(cause.code) || statusAfter(type) !== 'streaming') throw error;
    const loss = {
      ...this.#writer(topic, id),
      cause: cause.toJSON(),
      awaited: fingerprintOf(type, data),
      follows,
    };
    return this.#deps.mailbox.report(loss, false).then(reject);
  }

  /** A message of this stream is lost for good. An ending is free only for a stream that has been paid for. */
  async lose(topic: string, id: string, { code, message }: Cause): Promise<void> {
    if (!this.#isTopic(topic)) return;
    const loss = { ...this.#writer(topic, id), cause: { code, message } };
    await this.#deps.mailbox.report(loss, this.#streams?.ended(topic, id) ?? false);
  }

  /** None of the streams that the frame may have been part of can complete, even one that it would have begun. */
  loseUnread(frame: UnreadFrame): void {
    const { runtime, limits } = this.#deps;
    if (frame.topic !== undefined && !this.#isTopic(frame.topic)) return;
    for (const [topic, id] of this.#streams!.missed(frame, runtime.now() + limits.streamIdleTimeoutMs))
      void this.lose(topic, id, frame.cause);
  }

  /**
   * The server has closed the connection, and has dropped this message, which had no `ref`. The producer may come back
   * and fill the hole, through any host, so it is marked in the stream's log. That is done once for each stream.
   */
  drop({ topic, type, data }: Pick<PublishRequest, 'topic' | 'type' | 'data'>, cause: RingcastError): void {
    const id =
      this.#isTopic(topic) && statusAfter(type) === 'streaming' ? namedStream(type, data) : undefined;
    const broken = (this.#broken ??= new Set<string>());
    if (id === undefined || broken.has(`${topic} ${id}`) || broken.size >= MAX_DROPPED_STREAMS) return;
    // A mark would open a stream that has not begun, so it needs all that the message itself would have.
    const mayOpen = (): boolean =>
      cause.code === 'unavailable' &&
      this.#deps.access.allows(this.identity, 'publish', topic) === true &&
      this.#waitMs('publish') === 0;
    if (this.#streams!.has(topic, id) || mayOpen()) return this.#markBreak(topic, id);
    broken.add(`${topic} ${id}`);
    void this.lose(topic, id, cause);
  }

  /** The same, where nobody can tell which messages were still on their way. */
  dropUnseen(): void {
    for (const [topic, id] of this.#streams!.unanswered()) this.#markBreak(topic, id);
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
    if (this.#waitMs('publish') > 0) return false;
    bundle.add(bytes, start, end);
    return true;
  }

  /**
   * Resolves to how the stream has ended, which is `cancelled` unless it had ended before. A stop may
   * overtake its stream's opening, and is then kept for it.
   */
  async cancel(topic: string, streamId: string, reason = 'user'): Promise<StreamOutcome['status']> {
    const { limits, mailbox } = this.#deps;
    checkTopic(topic, limits.maxTopicLength);
    checkStreamId(streamId);
    await requireAccess(this.#deps, this.identity, 'cancel', topic);
    const ask = (): Promise<StreamOutcome['status']> =>
      mailbox.askTopic({ ask: 'cancel', topic, streamId, reason, sender: this.#sender });
    try {
      return await ask();
    } catch (error) {
      if ((error as RingcastError).code !== 'not_found') throw error;
    }
    this.spend('early-stop');
    const home = mailbox.homeOf(topic);
    const stop = draftBy({ ...this.#writer(topic, streamId), producer: '' }, 'stream.cancelled', { reason });
    return promised<Stamp>((reply) => mailbox.publish(home, stop, mailbox.expect(home, reply))).then(
      () => 'cancelled',
      (error: RingcastError) => (error.code === 'unavailable' ? Promise.reject(error) : ask()),
    );
  }

  /** Takes one from this identity's allowance for `what`, or throws `rate_limited`. */
  spend(what: Allowance): void {
    const waitMs = this.#waitMs(what);
    if (waitMs > 0)
      throw new RingcastError('rate_limited', `The limit is ${this.#perSecond} messages a second`, waitMs);
  }

  get #perSecond(): number {
    const { limits } = this.#deps;
    return this.identity.kind === 'service' ? limits.rateLimitService : limits.rateLimitUser;
  }

  #waitMs(what: Allowance): number {
    const perSecond = this.#perSecond;
    return perSecond === 0
      ? 0
      : this.#deps.rates.take(what + this.#sender, perSecond, this.#deps.runtime.now());
  }

  close(): void {
    const { mailbox, producers } = this.#deps;
    mailbox.forget(this.#refusalsTo);
    producers.delete(this.#producer);
    for (const topic of this.#streams?.topics ?? [])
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
    const mayStop =
      this.#isUsersStop(draft) && (await this.#deps.access.allows(this.identity, 'cancel', draft.topic));
    if (this.#completesUnseen(draft)) await this.#failIfLost(draft, home);
    await this.#deps.mailbox.room(home);
    this.#send(mayStop ? { ...draft, stream: { ...draft.stream!, producer: '' } } : draft, home, reply);
  }

  /** Without the right to cancel, it can end only the user's own stream. */
  #isUsersStop({ type, stream }: Draft): boolean {
    return stream !== undefined && type === 'stream.cancelled' && this.identity.kind === 'user';
  }

  /** Of a stream that did not begin on this connection, messages may have been lost with another. */
  #completesUnseen({ type, topic, stream }: Draft): boolean {
    return stream !== undefined && type === 'message.complete' && !this.#streams?.hasOpened(topic, stream.id);
  }

  /** The failure goes first, so that the topic refuses the completion. */
  async #failIfLost({ topic, stream, data }: Draft, home: number): Promise<void> {
    const { mailbox } = this.#deps;
    const { id: streamId, producer } = stream!;
    const query = { topic, streamId, producer, data: data.toString(), by: ifUser(this.#sender) };
    if (!(await mailbox.askTopic({ ask: 'hasLost', ...query }))) return;
    const failure = failureOf(this.#writer(topic, streamId), LOST_IN_BREAK);
    await promised<Stamp>((reply) => mailbox.publish(home, failure, mailbox.expect(home, reply)));
  }

  #markBreak(topic: string, id: string): void {
    const { mailbox } = this.#deps;
    const broken = (this.#broken ??= new Set<string>());
    if (broken.has(`${topic} ${id}`)) return;
    broken.add(`${topic} ${id}`);
    mailbox.publish(mailbox.homeOf(topic), breakOf(this.#writer(topic, id)), this.#refusalsTo);
    mailbox.tell({ kind: 'producerLeft', topic, producer: this.#producer });
  }

  #writer(topic: string, streamId: string): Writer {
    return { topic, streamId, sender: this.#sender, producer: this.#producer };
  }

  #isTopic(topic: string): boolean {
    try {
      checkTopic(topic, this.#deps.limits.maxTopicLength);
      return true;
    } catch {
      return false;
    }
  }

  #send(draft: Draft, home: number, reply: Reply<Stamp> | undefined): void {
    const { mailbox, observer, runtime } = this.#deps;
    const { topic, stream } = draft;
    if (stream && reply && this.#streams === undefined)
      reply = (this.#refused ??= new RefusedStreams()).admit(draft, stream.id, reply);
    this.spend('publish');
    if (stream !== undefined && this.#streams !== undefined) {
      const missed = this.#streams.missedBefore(draft, stream.id, reply === undefined, runtime.now);
      // It goes first, so that the topic refuses this message and all that follow it.
      if (missed) void this.lose(topic, stream.id, missed);
      else this.#streams.wrote(topic, stream.id, draft.type, reply === undefined);
    }
    if (reply === undefined) this.#unansweredHomes?.add(home);
    observer.published?.(this.identity, draft);
    mailbox.publish(home, draft, reply ? mailbox.expect(home, reply) : this.#refusalsTo);
  }
}
