import { ByteWriter } from '../bytes/byte-writer.ts';
import { internText, spells } from '../bytes/intern.ts';
import type { Content } from '../envelope.ts';
import { ANY_DEPTH, FieldReader } from '../json/field-reader.ts';
import { BACKSLASH, QUOTE } from '../json/scanner.ts';

/** Where a delta's `data` lies in its bytes, and the two values that change from one delta to the next. */
export interface DeltaBounds {
  start: number;
  end: number;
  textStart: number;
  textEnd: number;
  /** -1 for none. */
  index: number;
}

const MAX_INDEX_DIGITS = 15;
const reader = new FieldReader('content', 'index');
const scratch = new ByteWriter(16 * 1024);

/** What deltas must share to be merged: all but their text and their index, byte for byte. */
export class Channel {
  readonly type: string;
  readonly sender: string;
  readonly ttl: number;
  readonly #textIsFirst: boolean;
  readonly #hasIndex: boolean;
  /** `data` before, between and after the two values, a character for each byte. */
  readonly #before: string;
  readonly #between: string;
  readonly #after: string;

  /** The channel of the delta within `bounds`, whose text and index are filled in. Absent if it has no text. */
  static of(content: Content, bounds: DeltaBounds): Channel | undefined {
    const { content: text, index } = reader.fields;
    if (!reader.read(content.data, ANY_DEPTH, bounds.start, bounds.end) || !text.isString) return undefined;
    bounds.textStart = text.start + 1;
    bounds.textEnd = text.end - 1;
    bounds.index = index.count();
    return new Channel(content, bounds, bounds.index < 0 ? { start: bounds.end, end: bounds.end } : index);
  }

  private constructor(
    { type, sender, ttl, data }: Content,
    { start, end, textStart, textEnd }: DeltaBounds,
    { start: indexStart, end: indexEnd }: { start: number; end: number },
  ) {
    this.type = type;
    this.sender = sender;
    this.ttl = ttl;
    this.#textIsFirst = textStart < indexStart;
    this.#hasIndex = indexStart < indexEnd;
    this.#before = data.toString('latin1', start, Math.min(textStart, indexStart));
    this.#between = sharedBytes(data, Math.min(textEnd, indexEnd), Math.max(textStart, indexStart));
    this.#after = sharedBytes(data, Math.max(textEnd, indexEnd), end);
  }

  get sizeBytes(): number {
    return this.#before.length + this.#between.length + this.#after.length;
  }

  /** The `data` of a delta with no text, from which `of` makes the same channel. */
  get sample(): Buffer {
    return this.dataFor(Buffer.alloc(0), this.#hasIndex ? 0 : -1);
  }

  /** The same for channels that carry the same deltas. */
  get key(): string {
    return JSON.stringify([this.type, this.sender, this.ttl, this.sample.toString('latin1')]);
  }

  /**
   * Whether the delta from `bounds.start` to `bounds.end` is on this channel; if so, the rest of `bounds`
   * is filled in. It is valid JSON already, so what fits byte for byte needs no parsing.
   */
  carries({ type, sender, ttl, data }: Content, bounds: DeltaBounds): boolean {
    if (type !== this.type || sender !== this.sender || ttl !== this.ttl) return false;
    const { end } = bounds;
    let at = skipBytes(this.#before, data, bounds.start, end);
    at = this.#textIsFirst ? skipText(data, at, bounds) : this.#skipIndex(data, at, bounds);
    at = skipBytes(this.#between, data, at, end);
    at = this.#textIsFirst ? this.#skipIndex(data, at, bounds) : skipText(data, at, bounds);
    return skipBytes(this.#after, data, at, end) === end;
  }

  /** The `data` of a delta on this channel. `index` is -1 for none. */
  dataFor(text: Buffer, index: number): Buffer {
    scratch.reserve(this.sizeBytes + text.length + MAX_INDEX_DIGITS);
    scratch.ascii(this.#before);
    if (this.#textIsFirst) scratch.bytes(text);
    else scratch.decimal(index);
    scratch.ascii(this.#between);
    if (!this.#textIsFirst) scratch.bytes(text);
    else if (index >= 0) scratch.decimal(index);
    scratch.ascii(this.#after);
    return scratch.take();
  }

  #skipIndex(data: Buffer, start: number, bounds: DeltaBounds): number {
    if (start < 0) return -1;
    let at = start;
    let index = 0;
    for (; at < bounds.end && data[at]! >= 0x30 && data[at]! <= 0x39; at++)
      index = index * 10 + data[at]! - 0x30;
    bounds.index = at > start ? index : -1;
    return at > start === this.#hasIndex && at - start <= MAX_INDEX_DIGITS ? at : -1;
  }
}

/** Most streams have these alike, and one copy stays in the processor's cache. */
function sharedBytes(data: Buffer, start: number, end: number): string {
  const text = internText(data, start, end);
  return text.length === end - start ? text : data.toString('latin1', start, end);
}

function skipBytes(bytes: string, data: Buffer, start: number, end: number): number {
  return start >= 0 && start + bytes.length <= end && spells(bytes, data, start, start + bytes.length)
    ? start + bytes.length
    : -1;
}

function skipText(data: Buffer, start: number, bounds: DeltaBounds): number {
  if (start < 0) return -1;
  let at = start;
  while (at < bounds.end && data[at] !== QUOTE) at += data[at] === BACKSLASH ? 2 : 1;
  bounds.textStart = start;
  return (bounds.textEnd = at);
}
