const EMPTY = Buffer.alloc(0);
/** Below this length a loop beats the call into Node's native string writer. */
const SHORT_TEXT_LENGTH = 16;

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

  constructor(slabBytes: number) {
    this.#slabBytes = slabBytes;
  }

  get length(): number {
    return this.end - this.start;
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
  }

  byte(value: number): void {
    this.buffer[this.end++] = value;
  }

  bytes(source: Uint8Array): void {
    this.buffer.set(source, this.end);
    this.end += source.length;
  }

  range(source: Buffer, start: number, end: number): void {
    this.end += source.copy(this.buffer, this.end, start, end);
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

  /** A non-negative safe integer, seven bits a byte. Needs up to eight bytes. */
  varint(value: number): void {
    for (; value > 0x7f; value = Math.floor(value / 0x80)) this.buffer[this.end++] = (value % 0x80) | 0x80;
    this.buffer[this.end++] = value;
  }

  /** What has been written since the last `take`. */
  view(): Buffer {
    return this.buffer.subarray(this.start, this.end);
  }

  take(): Buffer {
    const view = this.view();
    this.start = this.end;
    return view;
  }
}

/** A copy that shares memory with nothing, not even Node's pool. */
export function ownCopy(bytes: Uint8Array): Buffer {
  const copy = Buffer.allocUnsafeSlow(bytes.length);
  copy.set(bytes);
  return copy;
}
