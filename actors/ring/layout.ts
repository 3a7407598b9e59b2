/*
 * A ring is one SharedArrayBuffer, written by one thread and read by one other.
 *
 *   0        4         128      256
 *   | head   | starved | tail   | capacity bytes of data …
 *     consumer           producer
 *
 * A position counts every byte that has passed, and wraps at 2^32; its index in the data is the
 * position modulo the capacity, a power of two. `tail - head` bytes are waiting. Head and tail are two
 * cache lines apart, as processors fetch lines in pairs. `starved` is set by a producer that found no
 * room, and asks the consumer for a wake-up.
 */
export const HEAD_WORD = 0;
export const STARVED_WORD = 1;
export const TAIL_WORD = 32;
export const HEADER_BYTES = 256;

const TOTAL_BYTES = 64 * 1024 * 1024;
const MIN_CAPACITY_BYTES = 16 * 1024;
const MAX_CAPACITY_BYTES = 1024 * 1024;

/** There is a ring per ordered pair of shards, so rings shrink as shards grow: 63 MiB in all at 64. */
export function ringCapacityFor(shardCount: number): number {
  const share = TOTAL_BYTES / Math.max(1, shardCount * (shardCount - 1));
  return Math.min(MAX_CAPACITY_BYTES, Math.max(MIN_CAPACITY_BYTES, 2 ** Math.floor(Math.log2(share))));
}

export function allocateRing(capacityBytes: number): SharedArrayBuffer {
  return new SharedArrayBuffer(HEADER_BYTES + capacityBytes);
}
