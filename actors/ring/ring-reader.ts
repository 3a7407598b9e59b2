import { ByteWriter } from '../../core/bytes/byte-writer.ts';
import { HEAD_WORD, HEADER_BYTES, STARVED_WORD, TAIL_WORD } from './layout.ts';
import { LENGTH_BYTES } from './ring-writer.ts';

const MAX_SLAB_BYTES = 64 * 1024;

export type RecordHandler = (bytes: Buffer, start: number, end: number) => void;

/** The consumer's end of a ring. It copies a batch out at once, so views of a record stay valid. */
export class RingReader {
  readonly #header: Int32Array;
  readonly #data: Buffer;
  readonly #received: ByteWriter;
  #head: number;

  constructor(memory: SharedArrayBuffer) {
    this.#header = new Int32Array(memory, 0, HEADER_BYTES / 4);
    this.#data = Buffer.from(memory, HEADER_BYTES);
    this.#received = new ByteWriter(Math.min(MAX_SLAB_BYTES, this.#data.length));
    this.#head = Atomics.load(this.#header, HEAD_WORD);
  }

  /** Empties the ring. Returns whether the producer is waiting for the room. */
  take(): boolean {
    const length = (Atomics.load(this.#header, TAIL_WORD) - this.#head) | 0;
    if (length === 0) return false;
    const data = this.#data;
    const index = this.#head & (data.length - 1);
    const beforeWrap = Math.min(length, data.length - index);
    this.#received.reserve(length);
    this.#received.range(data, index, index + beforeWrap);
    if (beforeWrap < length) this.#received.range(data, 0, length - beforeWrap);
    Atomics.store(this.#header, HEAD_WORD, (this.#head = (this.#head + length) | 0));
    return Atomics.exchange(this.#header, STARVED_WORD, 0) === 1;
  }

  /** Hands over each record that has been taken whole. */
  forEachRecord(handle: RecordHandler): void {
    const received = this.#received;
    const { buffer } = received;
    while (received.length >= LENGTH_BYTES) {
      const start = received.start + LENGTH_BYTES;
      const end = start + buffer.readUInt32LE(received.start);
      if (end > received.end) return;
      received.start = end;
      handle(buffer, start, end);
    }
  }
}
