/** A small seeded generator (mulberry32), so that a failing case replays from its seed. */
export class Random {
  #state: number;

  constructor(seed: number) {
    this.#state = seed;
  }

  next = (): number => {
    let value = (this.#state = (this.#state + 0x6d2b79f5) | 0);
    value = Math.imul(value ^ (value >>> 15), value | 1);
    value ^= value + Math.imul(value ^ (value >>> 7), value | 61);
    return ((value ^ (value >>> 14)) >>> 0) / 2 ** 32;
  };

  /** From 0 up to, but not, `bound`. */
  below(bound: number): number {
    return Math.floor(this.next() * bound);
  }

  chance(probability: number): boolean {
    return this.next() < probability;
  }

  pick<Item>(items: readonly Item[]): Item {
    return items[this.below(items.length)]!;
  }

  /** The same bytes in pieces, as a network might deliver them. Each is a copy. */
  cut(bytes: Buffer, maxPieceBytes: number): Buffer[] {
    const pieces = [];
    for (let start = 0; start < bytes.length; start += pieces.at(-1)!.length)
      pieces.push(Buffer.from(bytes.subarray(start, start + 1 + this.below(maxPieceBytes))));
    return pieces;
  }
}

/** The seeds to try: `SEED=n` replays one, and `RUNS=n` tries more than the usual few. */
export function seeds(usual: number): number[] {
  if (process.env.SEED) return [Number(process.env.SEED)];
  return Array.from({ length: Number(process.env.RUNS ?? usual) }, (_, index) => index + 1);
}

/** Runs a property for each seed, and names the seed that fails. */
export async function forSeeds(
  usual: number,
  property: (random: Random, seed: number) => unknown,
): Promise<void> {
  for (const seed of seeds(usual)) {
    try {
      await property(new Random(seed), seed);
    } catch (cause) {
      throw new Error(`Failed with SEED=${seed}: ${(cause as Error).message}`, { cause });
    }
  }
}
