import type { ByteReader } from '../bytes/byte-reader.ts';
import { type ByteWriter, ownCopy } from '../bytes/byte-writer.ts';
import { type Content, encodeMessage } from '../envelope.ts';
import type { KeptPiece, Piece, Span } from '../history/piece.ts';
import { ANY_DEPTH, countItems, FieldReader } from '../json/field-reader.ts';
import type { Stamp } from '../message-id.ts';
import { type Draft, isUser, SYSTEM_SENDER } from '../message.ts';
import { DeltaLog, type Run, type SavedDeltas } from './delta-log.ts';
import { isDeltaType, isOpeningType, statusAfter, type StreamStatus } from './events.ts';
import { kindOfProducer } from './producer-key.ts';
import { loadContent, saveContent } from './saved-content.ts';
import { type Stretch, STRETCH_BYTES } from './stretches.ts';

/** A message that is not merged. */
interface Whole extends Content, Stamp {
  /** Where in `data` the stream's text was cut out, or -1. */
  readonly textAt: number;
}

/** How much of a log has been saved. It holds until the log's `generation` changes. */
export interface SavedLog extends SavedDeltas {
  wholes: number;
}

export const WHOLE_STREAM: Span = {
  afterOffset: 0,
  upToOffset: Infinity,
  afterTimestamp: -1,
  merge: 'fully',
};

const STREAM_OVERHEAD_BYTES = 700;
const MESSAGE_OVERHEAD_BYTES = 300;
/**
 * A stream is read whole in one step, at a cost that goes by its pieces, values and deltas more than by its
 * bytes. In a user's stream they count as so many bytes more, and its size limit then bounds that step.
 */
const READING_BYTES = { piece: 700, value: 32, markByte: 16 };
const ending = new FieldReader('content');

/** One stream's messages, in space linear in its text. It may begin in mid-stream. */
export class StreamLog {
  readonly id: string;
  status: StreamStatus = 'streaming';
  /** Set by its history once the stream has ended. */
  expiresAt = Infinity;
  /** How often its messages have been withdrawn. Between two such times it only grows. */
  generation = 0;
  stretches: Stretch[] = [];
  /** Of the latest stretch, unless that was loaded. */
  producer: string | undefined;
  /** The last sender that was a producer. As the fence admitted it, no other user may write. */
  owner = SYSTEM_SENDER;
  readonly #topic: string;
  readonly #epoch: string;
  #deltas = new DeltaLog();
  #wholes: Whole[] = [];
  #wholeBytes = 0;
  readonly #weighsUsers: boolean;
  /** Whether its deltas are weighed as a user's. Unknown until the first. */
  #isWeighed: boolean | undefined;
  #lastOffset = 0;
  #lastTimestamp = 0;

  /** Without `weighsUsers`, its sizes are only those of its memory. */
  constructor(topic: string, epoch: string, id: string, weighsUsers = true) {
    this.#weighsUsers = weighsUsers;
    this.#topic = topic;
    this.#epoch = epoch;
    this.id = id;
  }

  /** For `extend`, until the log's next `append`. */
  get deltas(): Pick<DeltaLog, 'extend' | 'text'> {
    return this.#deltas;
  }

  get lastOffset(): number {
    return Math.max(this.#lastOffset, this.#deltas.offset);
  }

  get lastTimestamp(): number {
    return Math.max(this.#lastTimestamp, this.#deltas.timestamp);
  }

  get sizeBytes(): number {
    const stretchBytes = this.stretches.length * STRETCH_BYTES;
    return (
      STREAM_OVERHEAD_BYTES + this.#deltas.sizeBytes + this.#deltaWeight + this.#wholeBytes + stretchBytes
    );
  }

  /** What counts against a stream's size limit: `sizeBytes` without spare room. */
  get contentBytes(): number {
    return this.#deltas.textBytes + this.#deltaWeight + this.#wholeBytes;
  }

  get #deltaWeight(): number {
    if (this.#isWeighed !== true) return 0;
    const { switchCount, markRoom } = this.#deltas;
    return switchCount * (MESSAGE_OVERHEAD_BYTES + READING_BYTES.piece) + markRoom * READING_BYTES.markByte;
  }

  get hasOpening(): boolean {
    return isOpeningType(this.#wholes[0]?.type ?? '');
  }

  /** Who sent its first message. */
  get writer(): string | undefined {
    const [whole] = this.#wholes;
    if (this.hasOpening) return whole!.sender;
    const [run] = this.eachDelta();
    return (run?.channel ?? whole)?.sender;
  }

  eachDelta(): Generator<Run> {
    return this.#deltas.runs({ ...WHOLE_STREAM, merge: 'never' }, []);
  }

  append(
    content: Content & Partial<Pick<Draft, 'ends' | 'stream'>>,
    { epoch, offset, timestamp }: Stamp,
  ): void {
    const { data, ends = [data.length] } = content;
    const isDelta = isDeltaType(content.type);
    if (content.stream?.producer !== this.producer)
      this.#handOver(content.stream!.producer, content.sender, offset);
    if (isDelta) this.#isWeighed ??= this.#weighs(content.sender);
    this.#lastOffset = offset + ends.length - 1;
    this.#lastTimestamp = timestamp;
    for (let index = 0, start = 0; index < ends.length; start = ends[index++]!) {
      if (isDelta && this.#deltas.append(content, start, ends[index]!, offset + index, timestamp)) continue;
      this.#appendWhole(
        { ...content, data: data.subarray(start, ends[index]) },
        { epoch, offset: offset + index, timestamp },
      );
    }
  }

  #handOver(producer: string, sender: string, offset: number): void {
    if (producer !== '' && sender !== SYSTEM_SENDER) this.owner = sender;
    this.producer = producer;
    this.stretches.push({ offset, by: kindOfProducer(producer) });
  }

  #appendWhole(content: Content, stamp: Stamp): void {
    const { type } = content;
    if (isOpeningType(type)) this.#withdraw(content.sender);
    this.status = statusAfter(type);
    const { data, textAt } =
      type === 'message.complete' ? this.#withoutText(content.data) : { ...content, textAt: -1 };
    const { topic, sender, ttl } = content;
    const { epoch, offset, timestamp } = stamp;
    this.#keep({ topic, type, sender, ttl, data: ownCopy(data), textAt, epoch, offset, timestamp });
    if (this.status !== 'streaming') this.#deltas.trim();
  }

  /** With `byStretch`, the deltas of two producers are not merged. */
  *pieces(span: Span, byStretch = false): Generator<KeptPiece> {
    const wholes = this.#wholes.filter(
      ({ offset, timestamp }) =>
        offset > span.afterOffset && offset <= span.upToOffset && timestamp > span.afterTimestamp,
    );
    const barriers = wholes.map(({ offset }) => offset);
    if (byStretch) {
      for (const { offset } of this.stretches) barriers.push(offset - 1);
      barriers.sort((one, other) => one - other);
    }
    let next = 0;
    for (const run of this.#deltas.runs(span, barriers)) {
      while (next < wholes.length && wholes[next]!.offset < run.offset)
        yield this.#wholePiece(wholes[next++]!);
      yield this.#runPiece(run);
    }
    while (next < wholes.length) yield this.#wholePiece(wholes[next++]!);
  }

  /** Writes what follows `saved`, and moves that on. docs/storage.md has the layout. */
  save(out: ByteWriter, saved: SavedLog): void {
    this.#deltas.save(out, saved);
    out.reserve(24);
    out.varint(this.lastOffset);
    out.varint(this.lastTimestamp);
    out.varint(this.#wholes.length - saved.wholes);
    while (saved.wholes < this.#wholes.length) {
      const whole = this.#wholes[saved.wholes++]!;
      saveContent(out, whole);
      out.reserve(24);
      out.varint(whole.offset);
      out.varint(whole.timestamp);
      out.varint(whole.textAt + 1);
    }
  }

  /** Appends what one `save` wrote. */
  load(input: ByteReader): SavedLog {
    const deltas = this.#deltas.load(input, this.#topic);
    if (deltas.channels > 0) this.#isWeighed ??= this.#weighs(this.eachDelta().next().value.channel.sender);
    this.#lastOffset = input.varint();
    this.#lastTimestamp = input.varint();
    for (let left = input.varint(); left > 0; left--) {
      const { topic, type, sender, ttl, data } = loadContent(input, this.#topic);
      const [epoch, offset, timestamp] = [this.#epoch, input.varint(), input.varint()];
      const textAt = input.varint() - 1;
      this.#keep({ topic, type, sender, ttl, data: ownCopy(data), textAt, epoch, offset, timestamp });
      this.status = statusAfter(type);
    }
    if (this.status !== 'streaming') this.#deltas.trim();
    return { ...deltas, wholes: this.#wholes.length };
  }

  #keep(whole: Whole): void {
    this.#wholes.push(whole);
    this.#wholeBytes += whole.data.length + MESSAGE_OVERHEAD_BYTES;
    if (this.#weighs(whole.sender))
      this.#wholeBytes += READING_BYTES.piece + countItems(whole.data) * READING_BYTES.value;
  }

  #weighs(sender: string): boolean {
    return this.#weighsUsers && isUser(sender);
  }

  /**
   * Only the first opener outlives a retry: whoever has seen more needs just the latest reset. A user's does not
   * outlive a service's, whose size limit it would use up.
   */
  #withdraw(by: string): void {
    const first = this.#wholes[0];
    this.generation++;
    this.#deltas = new DeltaLog();
    this.#wholes = [];
    this.#wholeBytes = 0;
    this.#isWeighed = undefined;
    this.stretches = this.stretches.slice(-1);
    if (first?.type === 'stream.start' && (first.sender === by || !isUser(first.sender))) this.#keep(first);
  }

  /** An ending that repeats the tokens' text need not store it a second time. */
  #withoutText(data: Buffer): { data: Buffer; textAt: number } {
    const { content } = ending.fields;
    ending.read(data, ANY_DEPTH);
    const [start, end] = [content.start + 1, content.end - 1];
    if (!content.isString || !Buffer.concat(this.#answer()).equals(data.subarray(start, end)))
      return { data, textAt: -1 };
    return { data: Buffer.concat([data.subarray(0, start), data.subarray(end)]), textAt: start };
  }

  /** The tokens' text, in views. */
  #answer(): Buffer[] {
    const runs = [...this.#deltas.runs(WHOLE_STREAM, [])].filter((run) => run.channel.type === 'token');
    return runs.map((run) => this.#deltas.text(run));
  }

  #wholePiece(whole: Whole): KeptPiece {
    const { epoch, offset, timestamp, textAt, type, sender, data } = whole;
    const parts = textAt < 0 ? [data] : [data.subarray(0, textAt), ...this.#answer(), data.subarray(textAt)];
    const build: Piece['build'] = (partial) =>
      encodeMessage({ ...whole, data: textAt < 0 ? data : Buffer.concat(parts) }, whole, this.id, partial);
    const sizeBytes = parts.reduce((total, { length }) => total + length, MESSAGE_OVERHEAD_BYTES);
    return {
      epoch,
      offset,
      timestamp,
      firstOffset: offset,
      sizeBytes,
      build,
      type,
      sender,
      streamId: this.id,
    };
  }

  #runPiece(run: Run): KeptPiece {
    const { channel, firstOffset, offset, timestamp, index } = run;
    const stamp = { epoch: this.#epoch, offset, timestamp };
    const text = this.#deltas.text(run);
    const { type, sender, ttl } = channel;
    const build: Piece['build'] = (partial) => {
      return encodeMessage(
        { topic: this.#topic, type, data: channel.dataFor(text, index), sender, ttl },
        stamp,
        this.id,
        partial,
      );
    };
    return {
      ...stamp,
      firstOffset,
      sizeBytes: text.length + channel.sizeBytes + MESSAGE_OVERHEAD_BYTES,
      build,
      type,
      sender,
      streamId: this.id,
    };
  }
}
