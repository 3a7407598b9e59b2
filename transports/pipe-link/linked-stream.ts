import type { StreamOutcome } from '../../actors/messages.ts';
import type { StreamProducer } from '../../actors/publishing/stream-producer.ts';
import { outcomeOf } from '../../actors/topic/open-streams.ts';
import type { Identity } from '../../core/access/identity.ts';
import { ByteWriter } from '../../core/bytes/byte-writer.ts';
import { entryOf } from '../../core/envelope.ts';
import { RingcastError } from '../../core/errors.ts';
import { ifUser } from '../../core/limits/shares.ts';
import { type Message, senderOf } from '../../core/message.ts';
import { statusAfter, type StreamEvent } from '../../core/streams/events.ts';
import { fenceFailure } from '../../core/streams/fence.ts';
import type { StreamDecoder } from '../../formats/decoder.ts';
import { FastPath } from '../../formats/fast-path.ts';
import { type Context, refusalOf } from '../context.ts';
import { decoderFor, openPipe, type SourceOptions, withAnswer } from '../streams/open-pipe.ts';
import { DISCONNECTED } from '../streams/pump.ts';
import { DeltaJoiner, type JoinedSink } from './delta-joiner.ts';
import { checkSource, invalid, type OpenFrame, type ServerFrame, WINDOW_BYTES } from './frames.ts';
import { LogSkipper } from './log-skipper.ts';
import { WaitingText } from './waiting-text.ts';

const joiner = new DeltaJoiner();

export interface StreamLink {
  readonly context: Context;
  send(frame: ServerFrame & { ref: number }): void;
  /** For a frame that holds a whole answer. */
  sendLarge(json: string | Buffer): void;
  /** Has `serve` called in the stream's turn. */
  schedule(stream: LinkedStream): void;
  forget(ref: number): void;
}

/**
 * One stream on a link. What it is sent waits for its turn, and all that waited then becomes one delta:
 * so a shard that is behind merges more.
 */
export class LinkedStream {
  isScheduled = false;
  readonly #link: StreamLink;
  readonly #ref: number;
  readonly #format: string | undefined;
  #decoder: StreamDecoder;
  #fastPath: FastPath;
  #producer: StreamProducer | undefined;
  #sink: JoinedSink | undefined;
  readonly #text = new WaitingText();
  /** What follows the text, undecoded. One record is the usual case, and is not copied. */
  #waiting: Buffer | ByteWriter | undefined;
  /** Received, and not credited yet. */
  #owedBytes = 0;
  #unservedBytes = 0;
  #hasBytes = false;
  #ending: 'end' | { code: string; message: string } | undefined;
  #openEnding: NodeJS.Timeout | undefined;
  #isStreaming = false;
  #awaitsRoom = false;
  /** It has waited for its user's turn. To ask again would find that the next waiter has taken one, for ever. */
  #hasTurn = false;
  #isLeft = false;

  /** Throws for a format that there is not. */
  constructor(link: StreamLink, ref: number, source: SourceOptions) {
    this.#link = link;
    this.#ref = ref;
    this.#decoder = decoderFor(source);
    this.#fastPath = new FastPath(this.#decoder);
    this.#format = source.format;
  }

  /** Resolves when the backend has had its last word of the stream. */
  async run(frame: OpenFrame, identity: Promise<Identity>): Promise<void> {
    const { context } = this.#link;
    const ref = this.#ref;
    try {
      const author = await identity;
      const outcome = await this.#carry(frame, author);
      const { topic, isInterruption, ...fields } = outcome;
      if (outcome.status === 'superseded') throw RingcastError.from(fenceFailure('superseded', frame.id));
      if (isInterruption) throw new RingcastError('unavailable', outcome.message!, 0);
      this.#link.sendLarge(
        await withAnswer(
          context.shard,
          outcome,
          JSON.stringify({ type: 'ended', ref, ...fields }),
          ifUser(senderOf(author)),
        ),
      );
    } catch (thrown) {
      if (!this.#isLeft) this.#link.send({ type: 'refused', ref, ...refusalOf(context, thrown).toJSON() });
    } finally {
      clearTimeout(this.#openEnding);
      this.#link.forget(ref);
    }
  }

  source(fields: object): void {
    try {
      if (this.#hasBytes) throw invalid('"source" must come before the first bytes');
      this.#decoder = decoderFor({ format: this.#format, ...checkSource(fields) });
      this.#fastPath = new FastPath(this.#decoder);
    } catch (thrown) {
      this.finish(refusalOf(this.#link.context, thrown));
    }
  }

  push(bytes: Buffer, start: number, end: number): void {
    if (this.#ending !== undefined) return;
    if ((this.#owedBytes += end - start) > WINDOW_BYTES)
      return this.finish(invalid('The stream sent more than its credit'));
    this.#hasBytes = true;
    this.#unservedBytes += end - start;
    if (this.#waiting === undefined) {
      const rest = this.#takeTokens(bytes, start, end);
      if (rest < end) this.#waiting = bytes.subarray(rest, end);
    } else {
      const writer = this.#waiting instanceof ByteWriter ? this.#waiting : ByteWriter.over(this.#waiting);
      writer.reserve(end - start);
      writer.range(bytes, start, end);
      this.#waiting = writer;
    }
    this.#schedule();
  }

  /** The body is whole, or has broken off for a cause. */
  finish(ending: 'end' | { code: string; message: string } = DISCONNECTED): void {
    this.#ending ??= ending;
    this.#schedule();
  }

  /** The link is gone. A stream whose body has all come needs it no more. */
  leave(): void {
    if (this.#ending !== undefined) return;
    this.#isLeft = true;
    if (this.#sink !== undefined) this.#producer!.leave();
  }

  serve(): void {
    const producer = this.#producer!;
    const turn = this.#hasTurn ? undefined : producer.turn();
    const room = turn ?? producer.room(true);
    this.#hasTurn = turn !== undefined;
    if (room !== undefined) {
      this.#awaitsRoom = true;
      return void room.then(() => ((this.#awaitsRoom = false), this.#schedule()));
    }
    try {
      const hadDelta = this.#decode();
      if (!hadDelta || this.#sink !== producer) producer.touch();
      if (hadDelta && !this.#isStreaming) this.#link.send({ type: 'streaming', ref: this.#ref });
      this.#isStreaming ||= hadDelta;
    } catch (thrown) {
      const { code, message } = refusalOf(this.#link.context, thrown);
      return producer.write({ type: 'stream.error', code, message });
    }
    this.#endIfLeftOpen();
    if (this.#sink instanceof LogSkipper && this.#sink.isCaughtUp) this.#sink = producer;
    if (this.#owedBytes < WINDOW_BYTES / 2 || this.#ending !== undefined) return;
    this.#link.send({ type: 'credit', ref: this.#ref, bytes: this.#owedBytes });
    this.#owedBytes = 0;
  }

  /**
   * Plain tokens are taken out at once, while their bytes are in the processor's cache. They are a thirtieth of
   * those, and reads that waited would outlive young collections. Returns where the rest begins.
   */
  #takeTokens(bytes: Buffer, start: number, end: number): number {
    if (this.#text.isFull) return start;
    const bounds: number[] = [];
    const rest = this.#fastPath.match(bytes, start, end, bounds);
    this.#text.add(bytes, bounds);
    return rest;
  }

  /** Returns whether there was a delta. */
  #decode(): boolean {
    const [waiting, ending, decoder] = [this.#waiting, this.#ending, this.#decoder];
    this.#waiting = undefined;
    this.#producer!.received(this.#unservedBytes);
    this.#unservedBytes = 0;
    joiner.begin(this.#sink!);
    this.#text.moveTo(joiner);
    if (waiting !== undefined)
      this.#fastPath.push(waiting instanceof ByteWriter ? waiting.view() : waiting, joiner);
    if (ending !== undefined)
      for (const event of ending === 'end' ? decoder.end() : decoder.abort(ending.code, ending.message))
        joiner.write(event);
    return joiner.end();
  }

  #endIfLeftOpen(): void {
    const waitMs = this.#decoder.openEndingMs;
    clearTimeout(this.#openEnding);
    if (waitMs !== undefined)
      this.#openEnding = setTimeout(() => this.#unservedBytes > 0 || this.finish('end'), waitMs).unref();
  }

  #schedule(): void {
    if (this.#sink !== undefined && !this.#awaitsRoom && !this.isScheduled) this.#link.schedule(this);
  }

  async #carry(frame: OpenFrame, identity: Identity): Promise<StreamOutcome> {
    const { shard } = this.#link.context;
    const { topic, id, attempt, returning: isReturning = false } = frame;
    const readLog = (): Promise<Message[]> =>
      shard.mailbox.askTopic({ ask: 'streamLog', topic, streamId: id, by: ifUser(senderOf(identity)) });
    let producer: StreamProducer;
    let earlier: StreamEvent[];
    try {
      ({ producer, earlier } = await openPipe(shard, identity, topic, frame, { attempt, isReturning }));
      this.#producer = producer;
    } catch (error) {
      const { code } = error as RingcastError;
      if (!isReturning || (code !== 'stream_ended' && code !== 'stream_cancelled')) throw error;
      const last = (await readLog().catch(() => [])).at(-1);
      if (last !== undefined && statusAfter(last.type) !== 'streaming')
        return outcomeOf(entryOf(last).draft, id);
      if (code === 'stream_ended') throw error;
      return { topic, stream_id: id, status: 'cancelled' };
    }
    // The opening has shut out the earlier connection, so the log is now all that it wrote.
    const log = isReturning
      ? await readLog().catch(() => producer.leave("The stream's log could not be read"))
      : [];
    if (log === undefined) return producer.outcome;
    const sink = isReturning ? new LogSkipper(log, producer) : producer;
    // Even if the link is gone: the opening has withdrawn these, and nobody else has them.
    for (const event of earlier) sink.write(event);
    if (this.#isLeft) {
      producer.leave();
      return producer.outcome;
    }
    this.#sink = sink;
    this.#link.send({
      type: 'opened',
      ref: this.#ref,
      stream_id: id,
      grace_ms: shard.limits.streamResumeGraceMs,
    });
    this.#schedule();
    return producer.outcome;
  }
}
