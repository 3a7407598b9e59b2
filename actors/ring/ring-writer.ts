import { ByteWriter } from '../../core/bytes/byte-writer.ts';
import { HEAD_WORD, HEADER_BYTES, STARVED_WORD, TAIL_WORD } from './layout.ts';

export const LENGTH_BYTES = 4;
const MAX_STAGE_BYTES = 64 * 1024;

/**
 * The producer's end of a ring. Records are staged as `length u32, bytes`, and `flush` moves as much
 * of that byte stream as fits. A record may so cross in parts, and may be larger than the ring.
 */
export class RingWriter {
  readonly #header: Int32Array;
  readonly #data: Buffer;
  readonly #stageBytes: number;
  #stage: ByteWriter;
  #recordStart = 0;
  #tail: number;

  constructor(memory: SharedArrayBuffer) {
    this.#header = new Int32Array(memory, 0, HEADER_BYTES / 4);
    this.#data = Buffer.from(memory, HEADER_BYTES);
    this.#stageBytes = Math.min(MAX_STAGE_BYTES, this.#data.length);
    this.#stage = new ByteWriter(this.#stageBytes);
    this.#tail = Atomics.load(this.#header, TAIL_WORD);
  }

  get capacityBytes(): number {
    return this.#data.length;
  }

  /** Bytes that have not entered the ring yet. */
  get stagedBytes(): number {
    return this.#stage.length;
  }

  /** Bytes that the consumer has not taken yet. */
  get depthBytes(): number {
    return this.stagedBytes + ((this.#tail - Atomics.load(this.#header, HEAD_WORD)) | 0);
  }

  /** Starts a record of at most `maxBytes`. Write it to the result, then call `commit`. */
  begin(maxBytes: number): ByteWriter {
    const stage = this.#stage;
    stage.reserve(LENGTH_BYTES + maxBytes);
    this.#recordStart = stage.end += LENGTH_BYTES;
    return stage;
  }

  commit(): void {
    const { buffer, end } = this.#stage;
    buffer.writeUInt32LE(end - this.#recordStart, this.#recordStart - LENGTH_BYTES);
  }

  /** Returns whether the consumer has anything new to be woken for. */
  flush(): boolean {
    const stage = this.#stage;
    if (stage.length === 0) return false;
    let moved = this.#move();
    if (stage.length > 0) {
      // Look again after asking: the consumer may have made room before it could see the request.
      Atomics.store(this.#header, STARVED_WORD, 1);
      moved += this.#move();
    }
    if (stage.length > 0) return moved > 0;
    // Nobody holds a view of the stage, so its slab is used again unless a burst made it large.
    if (stage.buffer.length > this.#stageBytes * 4) this.#stage = new ByteWriter(this.#stageBytes);
    else stage.start = stage.end = 0;
    return true;
  }

  #move(): number {
    const stage = this.#stage;
    const data = this.#data;
    const free = data.length - ((this.#tail - Atomics.load(this.#header, HEAD_WORD)) | 0);
    const length = Math.min(free, stage.length);
    if (length === 0) return 0;
    // What does not fit before the end of the data continues at its start.
    const copied = stage.buffer.copy(data, this.#tail & (data.length - 1), stage.start, stage.start + length);
    if (copied < length) stage.buffer.copy(data, 0, stage.start + copied, stage.start + length);
    stage.start += length;
    Atomics.store(this.#header, TAIL_WORD, (this.#tail = (this.#tail + length) | 0));
    return length;
  }
}
