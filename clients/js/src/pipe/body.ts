import { RingcastError } from '../error.ts';
import type { Untyped } from '../protocol.ts';

const FIRST_BYTES = 2048;
const BLOCK_BYTES = 32 * 1024;
const MAX_HELD_BYTES = 64 * 1024 * 1024;
/** Node, Bun and Deno have it. Elsewhere a body is kept as it is. */
const zlib = (globalThis as Untyped).process?.getBuiltinModule?.('node:zlib');
const encoder = new TextEncoder();

/** A provider's body from its start, to send again after a break. All but its newest blocks are compressed. */
export class Body {
  length = 0;
  /** The memory that it takes. */
  heldBytes = FIRST_BYTES;
  #blocks: Uint8Array[] = [];
  #packedCount = 0;
  #tail = new Uint8Array(FIRST_BYTES);
  #tailLength = 0;

  add(piece: Uint8Array | string): void {
    let bytes = typeof piece === 'string' ? encoder.encode(piece) : piece;
    this.length += bytes.length;
    for (
      let room;
      (room = this.#tail.length - this.#tailLength) < bytes.length;
      bytes = bytes.subarray(room)
    ) {
      this.#tail.set(bytes.subarray(0, room), this.#tailLength);
      this.#grow();
    }
    this.#tail.set(bytes, this.#tailLength);
    this.#tailLength += bytes.length;
  }

  /** The bytes from `start` to the end of their block. */
  read(start: number): Uint8Array {
    const index = Math.floor(start / BLOCK_BYTES);
    const block = this.#blocks[index];
    if (!block) return this.#tail.subarray(start - this.#blocks.length * BLOCK_BYTES, this.#tailLength);
    return (zlib && index < this.#packedCount ? zlib.inflateRawSync(block) : block).subarray(
      start % BLOCK_BYTES,
    );
  }

  /** Compresses the blocks before `end`, or forgets them if they will not be read again. */
  pack(end: number, keep = true): void {
    for (
      ;
      (this.#packedCount + 1) * BLOCK_BYTES <= end && this.#blocks[this.#packedCount];
      this.#packedCount++
    ) {
      const block = this.#blocks[this.#packedCount]!;
      // A copy, since what zlib returns is a view of a far larger buffer.
      const packed = new Uint8Array(
        !keep ? [] : zlib ? zlib.deflateRawSync(block, { level: 1, memLevel: 6 }) : block,
      );
      this.#blocks[this.#packedCount] = packed;
      this.heldBytes += packed.length - BLOCK_BYTES;
    }
  }

  /** The tail is full. */
  #grow(): void {
    const full = this.#tail;
    const isBlock = full.length === BLOCK_BYTES;
    this.#tail = new Uint8Array(Math.min(BLOCK_BYTES, full.length * 4));
    this.#tailLength = isBlock ? 0 : full.length;
    if (isBlock) this.#blocks.push(full);
    else this.#tail.set(full);
    this.heldBytes += this.#tail.length - this.#tailLength;
    if (this.heldBytes > MAX_HELD_BYTES)
      throw new RingcastError('stream_too_large', `A pipe may hold ${MAX_HELD_BYTES} bytes of its source`);
  }
}
