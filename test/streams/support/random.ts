/** A small seeded generator (mulberry32), so that a failure can be replayed from its seed. */
export class Random {
  #state: number;

  constructor(seed: number) {
    this.#state = seed;
  }

  /** An integer from 0 up to, but not including, `bound`. */
  below(bound: number): number {
    let mixed = (this.#state = (this.#state + 0x6d2b79f5) | 0);
    mixed = Math.imul(mixed ^ (mixed >>> 15), mixed | 1);
    mixed ^= mixed + Math.imul(mixed ^ (mixed >>> 7), mixed | 61);
    return Math.floor((((mixed ^ (mixed >>> 14)) >>> 0) / 2 ** 32) * bound);
  }

  pick<T>(items: readonly T[]): T {
    return items[this.below(items.length)]!;
  }

  cut(bytes: Buffer, maxChunkBytes: number): Buffer[] {
    const chunks = [];
    for (let start = 0; start < bytes.length; start += chunks.at(-1)!.length)
      chunks.push(bytes.subarray(start, start + 1 + this.below(maxChunkBytes)));
    return chunks;
  }
}
