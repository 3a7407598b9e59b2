import type { StreamProducer } from '../../actors/publishing/stream-producer.ts';
import { type Context, refusalOf } from '../context.ts';
import { decoderFor, type SourceOptions } from '../streams/open-pipe.ts';
import { DISCONNECTED } from '../streams/pump.ts';
import { DeltaJoiner, type JoinedSink } from './delta-joiner.ts';
import { checkSource, invalid, type ServerFrame, WINDOW_BYTES } from './frames.ts';
import { LogSkipper } from './log-skipper.ts';
import { WaitingBody } from './waiting-body.ts';

const joiner = new DeltaJoiner();

export interface StreamLink {
  readonly context: Context;
  send(frame: ServerFrame & { ref: number }): void;
  /** For a frame that holds a whole answer. */
  sendLarge(json: string | Buffer): void;
  /** Has `serve` called in the stream's turn. */
  schedule(stream: LinkedStream): void;
}

/**
 * The flow of one stream on a link. What it is sent waits for its turn, and all that waited then becomes one
 * delta: so a shard that is behind merges more.
 */
export class LinkedStream {
  isScheduled = false;
  isRipe = false;
  #body: WaitingBody;
  #producer: StreamProducer | undefined;
  #sink: JoinedSink | undefined;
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
  readonly #link: StreamLink;
  readonly ref: number;
  /** The link has gone before the body had all come. */
  isLeft = false;
  readonly #format: string | undefined;

  /** Throws for a format that there is not. */
  constructor(link: StreamLink, ref: number, source: SourceOptions) {
    this.#link = link;
    this.ref = ref;
    this.#body = new WaitingBody(decoderFor(link.context.shard, source));
    this.#format = source.format;
  }

  /** The stream is open, and what has waited may go. */
  begin(producer: StreamProducer, sink: JoinedSink): void {
    this.#producer = producer;
    this.#sink = sink;
    producer.decodesWith(this.#body.decoder);
    this.#schedule();
  }

  source(fields: object): void {
    try {
      if (this.#hasBytes) throw invalid('"source" must come before the first bytes');
      this.#body = new WaitingBody(
        decoderFor(this.#link.context.shard, { format: this.#format, ...checkSource(fields) }),
      );
      this.#producer?.decodesWith(this.#body.decoder);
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
    this.#body.add(bytes, start, end);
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
    this.isLeft = true;
    this.#producer?.leave();
  }

  close(): void {
    clearTimeout(this.#openEnding);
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
    const mayBeWhole = this.#body.needsDecoder || this.#openEnding !== undefined;
    try {
      const hadDelta = this.#decode();
      if (!hadDelta || this.#sink !== producer) producer.touch();
      if (hadDelta && !this.#isStreaming) this.#link.send({ type: 'streaming', ref: this.ref });
      this.#isStreaming ||= hadDelta;
    } catch (thrown) {
      const { code, message } = refusalOf(this.#link.context, thrown);
      return producer.write({ type: 'stream.error', code, message });
    }
    if (mayBeWhole) this.#endIfLeftOpen();
    if (this.#sink instanceof LogSkipper && this.#sink.isCaughtUp) this.#sink = producer;
    if (this.#owedBytes < WINDOW_BYTES / 2 || this.#ending !== undefined) return;
    this.#link.send({ type: 'credit', ref: this.ref, bytes: this.#owedBytes });
    this.#owedBytes = 0;
  }

  /** Returns whether there was a delta. */
  #decode(): boolean {
    const ending = this.#ending;
    const producer = this.#producer!;
    const startedAt = producer.clock;
    joiner.begin(this.#sink!);
    this.#body.moveTo(joiner);
    if (ending !== undefined) {
      const { decoder } = this.#body;
      for (const event of ending === 'end' ? decoder.end() : decoder.abort(ending.code, ending.message))
        joiner.write(event);
    }
    const hadDelta = joiner.end();
    producer.received(this.#unservedBytes, startedAt);
    this.#unservedBytes = 0;
    return hadDelta;
  }

  #endIfLeftOpen(): void {
    const waitMs = this.#body.decoder.openEndingMs;
    clearTimeout(this.#openEnding);
    this.#openEnding =
      waitMs === undefined
        ? undefined
        : setTimeout(() => this.#unservedBytes > 0 || this.finish('end'), waitMs).unref();
  }

  #schedule(): void {
    this.isRipe = this.isScheduled || !this.#isStreaming || this.#ending !== undefined;
    if (this.#sink !== undefined && !this.#awaitsRoom && !this.isScheduled) this.#link.schedule(this);
  }
}
