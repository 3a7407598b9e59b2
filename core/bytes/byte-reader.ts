import { internText } from './intern.ts';

/** Reads what a `ByteWriter` wrote. */
export class ByteReader {
  readonly buffer: Buffer;
  index: number;

  constructor(buffer: Buffer, index = 0) {
    this.buffer = buffer;
    this.index = index;
  }

  byte(): number {
    return this.buffer[this.index++]!;
  }

  text(): string {
    const length = this.byte() | (this.byte() << 8);
    return internText(this.buffer, this.index, (this.index += length));
  }

  /** A view, not a copy. */
  block(): Buffer {
    const length = this.varint();
    return this.buffer.subarray(this.index, (this.index += length));
  }

  ends(): number[] | undefined {
    const count = this.varint();
    if (count === 0) return undefined;
    const ends: number[] = [];
    while (ends.length < count) ends.push(this.varint());
    return ends;
  }

  varint(): number {
    let value = 0;
    for (let scale = 1; ; scale *= 0x80) {
      const byte = this.buffer[this.index++]!;
      value += (byte & 0x7f) * scale;
      if (!(byte & 0x80)) return value;
    }
  }
}
