import type { Literal } from './literal.ts';
import { copyWords, newView } from './words.ts';

export const EMPTY = Buffer.alloc(0);
const BufferView = (
  Buffer as unknown as Record<symbol, new (...view: [ArrayBufferLike, number, number]) => Buffer>
)[Symbol.species]!;
/** Up to these lengths a loop beats the call into Node's native code. */
const [SHORT_LENGTH, SHORT_TEXT_LENGTH] = [48, 16];

/**
 * Appends bytes to a slab and hands them out as views. Bytes are never overwritten, so a view stays
 * valid for ever; but it keeps its whole slab alive, so whoever holds one for long takes `ownCopy`.
 * Call `reserve` first: the writing methods do not check for room.
 */
export class ByteWriter {
  buffer: Buffer = EMPTY;
  /** Where the bytes not yet taken begin. */
  start = 0;
  end = 0;
  readonly #slabBytes: number;
  #words: DataView | undefined;
  /** The slab's memory. `subarray` would ask V8's runtime for it each time. */
  #memory: ArrayBufferLike | undefined;

  constructor(slabBytes: number) {
    this.#slabBytes = slabBytes;
  }

  /** A writer that holds these bytes already, without a copy. */
  static over(bytes: Buffer): ByteWriter {
    const writer = new ByteWriter(0);
    writer.buffer = bytes;
    writer.end = bytes.length;
    return writer;
  }

  get length(): number {
    return this.end - this.start;
  }

  /** The slab, for writing several bytes at a time. */
  get words(): DataView {
    return (this.#words ??= newView(this.buffer));
  }

  reserve(sizeBytes: number): void {
    if (this.end + sizeBytes <= this.buffer.length) return;
    this.#moveTo(Math.max(this.#slabBytes, this.length + (this.length >> 2) + sizeBytes));
  }

  /** Gives back the spare room. */
  trim(): void {
    if (this.length < this.buffer.length) this.#moveTo(this.length);
  }

  #moveTo(capacityBytes: number): void {
    const next = Buffer.allocUnsafeSlow(capacityBytes);
    this.end = this.buffer.copy(next, 0, this.start, this.end);
    this.start = 0;
    this.buffer = next;
    this.#words = this.#memory = undefined;
  }

  byte(value: number): void {
    this.buffer[this.end++] = value;
  }

  bytes(source: Uint8Array): void {
    this.buffer.set(source, this.end);
    this.end += source.length;
  }

  range(source: Buffer, start: number, end: number): void {
    this.end = putRange(this.buffer, this.end, source, start, end);
  }

  /** As `range`, and faster where the source's view is at hand. It may be this slab's own. */
  copy(source: DataView, start: number, end: number): void {
    copyWords(source, start, end, this.words, this.end);
    this.end += end - start;
  }

  literal(literal: Literal): void {
    this.end = literal.write(this.words, this.end);
  }

  /** A non-negative safe integer, in up to 16 digits. */
  decimal(value: number): void {
    if (value > 0x7fffffff) return this.ascii(String(value));
    const { buffer } = this;
    let at = this.end;
    for (let rest = (value |= 0); rest > 9; rest = (rest / 10) | 0) at++;
    this.end = at + 1;
    do buffer[at--] = 0x30 + (value % 10);
    while ((value = (value / 10) | 0) > 0);
  }

  ascii(text: string): void {
    const { buffer } = this;
    if (text.length > SHORT_TEXT_LENGTH) {
      this.end += buffer.write(text, this.end, 'latin1');
      return;
    }
    let { end } = this;
    for (let index = 0; index < text.length; index++) buffer[end++] = text.charCodeAt(index);
    this.end = end;
  }

  /** Needs room for three bytes per UTF-16 unit. */
  utf8(text: string): void {
    this.end += this.buffer.write(text, this.end);
  }

  /** UTF-8 after its length in two bytes. */
  text(text: string): void {
    const start = (this.end += 2);
    this.utf8(text);
    this.buffer.writeUInt16LE(this.end - start, start - 2);
  }

  /** Bytes after their length. Needs eight more. */
  block(source: Buffer, start = 0, end = source.length): void {
    this.varint(end - start);
    this.range(source, start, end);
  }

  /** A bundle's ends, or their absence. Needs up to four bytes for each, and four more. */
  ends(ends: readonly number[] | undefined): void {
    this.varint(ends?.length ?? 0);
    if (ends !== undefined) for (let index = 0; index < ends.length; index++) this.varint(ends[index]!);
  }

  /** A non-negative safe integer, seven bits a byte. Needs up to eight bytes. */
  varint(value: number): void {
    this.end = putVarint(this.buffer, this.end, value);
  }

  /** What has been written since the last `take`. */
  view(): Buffer {
    const { buffer } = this;
    return new BufferView((this.#memory ??= buffer.buffer), buffer.byteOffset + this.start, this.length);
  }

  take(): Buffer {
    const view = this.view();
    this.start = this.end;
    return view;
  }
}

/** As `ByteWriter.range`, for an object that holds its buffer itself. Returns the index after what it wrote. */
export function putRange(target: Buffer, at: number, source: Buffer, start: number, end: number): number {
  if (end - start > SHORT_LENGTH) return at + source.copy(target, at, start, end);
  for (let index = start; index < end; index++) target[at++] = source[index]!;
  return at;
}

/** The same for `ByteWriter.varint`. */
export function putVarint(target: Buffer, at: number, value: number): number {
  for (; value > 0x7f; value = Math.floor(value / 0x80)) target[at++] = value | 0x80;
  target[at] = value;
  return at + 1;
}

/** A copy that shares memory with nothing, not even Node's pool. */
export function ownCopy(bytes: Uint8Array): Buffer {
  const copy = Buffer.allocUnsafeSlow(bytes.length);
  copy.set(bytes);
  return copy;
}
