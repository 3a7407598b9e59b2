import type { Identity } from '../../core/access/identity.ts';
import { RingcastError } from '../../core/errors.ts';
import type { Budget, Holder } from '../../core/limits/budget.ts';
import type { Limits } from '../../core/limits/limits.ts';
import type { Claim } from '../../core/limits/shares.ts';
import type { Stamp } from '../../core/message-id.ts';
import { type Draft, draftOf, jsonBytes, senderOf, type StreamTag } from '../../core/message.ts';
import { statusAfter, type StreamEvent } from '../../core/streams/events.ts';
import { PIPE_PREFIX, type Resumable, resumableSuffix } from '../../core/streams/producer-key.ts';
import { checkStreamId } from '../../core/streams/stream-data.ts';
import { checkTopic } from '../../core/topic.ts';
import type { Mailbox } from '../mailbox.ts';
import type { StreamOutcome } from '../messages.ts';
import type { ShardObserver } from '../observer.ts';
import { promised } from '../reply.ts';
import type { Runtime } from '../runtime.ts';
import { type Turns, WORK_MS } from '../turns.ts';
import { DeltaWriter } from './delta-writer.ts';
import { EventWriter } from './event-writer.ts';
import type { ProducerListener, Producers } from './producers.ts';

const USER_SLICE_BYTES = 8 * 1024;

export interface StreamOptions {
  readonly topic: string;
  /** Generated when absent. */
  readonly streamId?: string | undefined;
  readonly identity: Identity;
  /** Valid JSON on one line, for `stream.start`. */
  readonly metadata?: Buffer | undefined;
  readonly cancelUnwatchedMs?: number | undefined;
  /** Opens the stream even if it was stopped. */
  readonly regenerate?: boolean | undefined;
  readonly resumable?: Resumable | undefined;
}

const MAX_TOUCH_INTERVAL_MS = 5000;

export interface StreamProducerDeps {
  readonly mailbox: Mailbox;
  readonly runtime: Runtime;
  readonly limits: Limits;
  readonly observer: ShardObserver;
  readonly producers: Producers;
  readonly turns: Turns;
  /** What waits on a client: here, for the rest of an event. */
  readonly connections: { readonly backlogs: Budget };
  newId(): string;
  /** See `Flusher.sourceRead`. */
  sourceRead(): void;
}

/** Writes one attempt of one stream. The caller has checked the rules and the rate limit. */
export class StreamProducer implements ProducerListener, Holder {
  readonly topic: string;
  readonly streamId: string;
  readonly identity: Identity;
  /** How the attempt ended, whoever ended it. Never rejects. Later writes are ignored. */
  readonly outcome: Promise<StreamOutcome>;
  readonly #deps: StreamProducerDeps;
  readonly #home: number;
  readonly #sender: string;
  readonly #tag: StreamTag;
  readonly #deltas: DeltaWriter;
  readonly #refusalsTo: number;
  readonly #isUser: boolean;
  #ending = false;
  readonly #writer: EventWriter;
  readonly #isResumable: boolean;
  #resolve!: (outcome: StreamOutcome) => void;
  #heardAt = 0;
  /** What a user's source holds: in its decoder, and to be decompressed. */
  #decoding = { sizeBytes: 0 };
  windowBytes = 0;
  #claim: Claim<Holder> | undefined;

  /** Resolves once the topic has accepted the opening, and rejects if it has refused it. */
  static async open(deps: StreamProducerDeps, options: StreamOptions): Promise<StreamProducer> {
    checkTopic(options.topic, deps.limits.maxTopicLength);
    if (options.streamId !== undefined) checkStreamId(options.streamId);
    const producer = new StreamProducer(deps, options);
    const draft = producer.#draft(
      'stream.start',
      producer.#writer.start(options.metadata, options.regenerate),
    );
    try {
      await producer.room();
      // It was failed while it waited, and its opening would now undo that ending.
      if (producer.#ending) return producer;
      await promised<Stamp>((reply) => producer.#send(draft, deps.mailbox.expect(producer.#home, reply)));
    } catch (error) {
      // An opening that was not answered may have landed all the same.
      if ((error as RingcastError).code === 'unavailable') producer.leave();
      producer.#release();
      throw error;
    }
    deps.observer.published?.(options.identity, draft);
    return producer;
  }

  private constructor(
    deps: StreamProducerDeps,
    { topic, streamId, identity, cancelUnwatchedMs = 0, resumable }: StreamOptions,
  ) {
    this.streamId = streamId ?? `st_${deps.newId()}`;
    this.outcome = new Promise((resolve) => (this.#resolve = resolve));
    this.identity = identity;
    this.#deps = deps;
    this.#isUser = identity.kind === 'user';
    this.#isResumable = resumable !== undefined;
    this.topic = topic;
    this.#home = deps.mailbox.homeOf(topic);
    this.#sender = senderOf(identity);
    this.#tag = {
      id: this.streamId,
      producer: deps.producers.add(
        PIPE_PREFIX,
        deps.newId() + (resumable ? resumableSuffix(resumable) : ''),
        this,
      ),
      cancelUnwatchedMs,
    };
    this.#deltas = new DeltaWriter(this.streamId);
    this.#writer = new EventWriter(this.streamId, this.#deltas, deps.limits.maxJsonDepth);
    this.#refusalsTo = deps.mailbox.expectRefusals((error) => this.#refused(error));
  }

  /** What the source must wait for before it writes more, if anything. With `hasTurn`, only the ring. */
  room(hasTurn = false): Promise<void> | undefined {
    return (hasTurn ? undefined : this.turn()) ?? this.#deps.mailbox.room(this.#home);
  }

  /** The part of `room` that is its user's next turn, if the user has had this one. */
  turn(): Promise<void> | undefined {
    const { turns } = this.#deps;
    const isSpent = this.#isUser && turns.isSpent(this.#sender);
    // A whole turn, or all of the user's waiting sources would go on in the same one.
    return isSpent ? turns.take(this.#sender, WORK_MS.turn) : undefined;
  }

  /** The time to give `received`, once the next bytes are decoded. A service's are not timed. */
  get clock(): number | undefined {
    return this.#isUser ? this.#deps.runtime.now() : undefined;
  }

  /** The most of its source that may be decoded before it asks for room again. */
  get sliceBytes(): number {
    return this.#isUser ? USER_SLICE_BYTES : Infinity;
  }

  /** Has a user charged for what this decoder holds. */
  decodesWith(decoder: { meter(): { sizeBytes: number } }): void {
    if (this.#isUser) this.#decoding = decoder.meter();
  }

  /** Charges a user for so much of its source, which has been decoded, or for the time since `startedAt` if more. */
  received(sizeBytes: number, startedAt?: number): void {
    if (!this.#isUser) return;
    const { turns, connections, runtime } = this.#deps;
    const tookMs = startedAt === undefined ? 0 : runtime.now() - startedAt;
    turns.spend(this.#sender, Math.max(tookMs, WORK_MS.piped(sizeBytes)));
    if (this.#ending) return;
    const heldBytes = this.windowBytes + this.#decoding.sizeBytes;
    this.#claim = connections.backlogs.hold(this.#sender, this, heldBytes, this.#claim);
    connections.backlogs.enforce(this.#claim);
  }

  giveWay(limit: 'share' | 'host'): void {
    const whose = limit === 'share' ? "This user's streams" : "The server's streams and readers";
    if (!this.#ending)
      this.#refused(new RingcastError('stream_too_large', `${whose} hold too much that is unfinished`));
  }

  write(event: StreamEvent): void {
    if (this.#ending) return;
    let draft: Draft;
    try {
      draft = this.#draft(event.type, this.#writer.dataOf(event));
    } catch (error) {
      if (!(error instanceof RingcastError)) throw error;
      return this.write({ type: 'stream.error', code: 'stream_malformed', message: error.message });
    }
    if (statusAfter(event.type) === 'streaming') return this.#send(draft, this.#refusalsTo);
    this.#ending = true;
    const settle = (result: Stamp | RingcastError): void =>
      result instanceof RingcastError ? this.#refused(result) : this.streamOver(this.#outcomeOf(event));
    this.#send(draft, this.#deps.mailbox.expect(this.#home, settle));
  }

  /** Tokens that lie in `bytes` as the insides of valid JSON strings. `bounds` has a start and an end for each. */
  writeTokens(bytes: Buffer, bounds: readonly number[]): void {
    for (let count = 0; count * 2 < bounds.length && !this.#ending;) {
      const { data, ends } = this.#deltas.bundle(bytes, bounds, count);
      count += ends.length;
      this.#send(this.#draft('token', data, ends), this.#refusalsTo);
    }
    this.#deps.sourceRead();
  }

  /** One token, whose text is the inside of a valid JSON string. It has gathered already, so it waits for no bundle. */
  writeEscaped(bytes: Buffer, start: number, end: number): void {
    if (this.#ending) return;
    const draft = this.#draft('token', this.#deltas.escaped(bytes, start, end));
    this.#deps.mailbox.tell(
      { kind: 'publish', topic: this.topic, draft, replyTo: this.#refusalsTo },
      this.#home,
    );
  }

  /** Takes note of an event that the log has already, from an earlier connection. `index` is what it has there. */
  skip(event: StreamEvent, index: unknown): void {
    this.#writer.dataOf(event);
    if (typeof index === 'number') this.#deltas.numberAfter(event.type, index);
  }

  /** Stops writing and leaves the stream open, for its attempt to come back. */
  leave(message = 'The producer has left'): void {
    const { id, producer } = this.#tag;
    this.#deps.mailbox.tell({ kind: 'producerLeft', topic: this.topic, producer });
    const stream = { topic: this.topic, stream_id: id };
    this.streamOver({ ...stream, status: 'failed', code: 'unavailable', message, isInterruption: true });
  }

  /** Says that the source is alive, though it may have sent nothing for readers. Cheap to call often. */
  touch(): void {
    const { runtime, limits, mailbox } = this.#deps;
    const now = runtime.now();
    if (this.#ending || now - this.#heardAt < Math.min(MAX_TOUCH_INTERVAL_MS, limits.streamIdleTimeoutMs / 8))
      return;
    this.#heardAt = now;
    mailbox.tell({ kind: 'streamAlive', topic: this.topic, streamId: this.streamId });
  }

  streamOver(outcome: StreamOutcome): void {
    this.#release();
    this.#resolve(outcome);
  }

  shardLost(shard: number): void {
    if (shard === this.#home)
      this.#refused(new RingcastError('unavailable', 'A shard of the server was replaced in mid-stream'));
  }

  /** Once a message is lost the text has a hole, so the attempt can only fail or be sent again. */
  #refused({ code, message }: RingcastError): void {
    const stream = { topic: this.topic, stream_id: this.streamId };
    if (code === 'stream_superseded') return this.streamOver({ ...stream, status: 'superseded' });
    if (code === 'stream_cancelled') return this.streamOver({ ...stream, status: 'cancelled' });
    if (code === 'unavailable' && this.#isResumable) return this.leave(message);
    this.streamOver({ ...stream, status: 'failed', code, message });
    this.#send(
      this.#draft('stream.error', jsonBytes({ stream_id: this.streamId, code, message })),
      this.#refusalsTo,
    );
  }

  #release(): void {
    this.#ending = true;
    this.#deps.connections.backlogs.release(this.#claim);
    this.#deps.mailbox.forget(this.#refusalsTo);
    this.#deps.producers.delete(this.#tag.producer);
  }

  #outcomeOf(ending: StreamEvent): StreamOutcome {
    const stream = { topic: this.topic, stream_id: this.streamId };
    if (ending.type === 'stream.error')
      return { ...stream, status: 'failed', code: ending.code, message: ending.message };
    return ending.type === 'stream.cancelled'
      ? { ...stream, status: 'cancelled', reason: ending.reason }
      : { ...stream, status: 'completed' };
  }

  #draft(type: string, data: Buffer, ends?: number[]): Draft {
    return draftOf(this.topic, type, data, this.#sender, { stream: this.#tag, ends });
  }

  #send(draft: Draft, replyTo: number): void {
    this.#deps.mailbox.publish(this.#home, draft, replyTo);
  }
}
