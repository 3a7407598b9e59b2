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

  varint(): number {
    let value = 0;
    for (let scale = 1; ; scale *= 0x80) {
      const byte = this.buffer[this.index++]!;
      value += (byte & 0x7f) * scale;
      if (!(byte & 0x80)) return value;
    }
  }
}
