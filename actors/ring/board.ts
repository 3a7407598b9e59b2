/*
 * What a host's threads tell each other without messages. Each shard has a row of two cache lines:
 *
 *   0      4           8 …
 *   | bell | congested | gauges, f64 each |
 *
 * Anyone rings a bell; the rest of a row is written by its shard alone.
 */
const ROW_BYTES = 128;
const BELL_WORD = 0;
const CONGESTED_WORD = 1;
const GAUGES = {
  socketsClosed: 1,
  historyBytes: 2,
  openStreams: 3,
  lastTickAt: 4,
  connections: 5,
  pipes: 6,
} as const;

export type Gauge = keyof typeof GAUGES;

export class Board {
  readonly memory: SharedArrayBuffer;
  readonly shardCount: number;
  readonly #words: Int32Array;
  readonly #gauges: Float64Array;

  constructor(memory: SharedArrayBuffer) {
    this.memory = memory;
    this.shardCount = memory.byteLength / ROW_BYTES;
    this.#words = new Int32Array(memory);
    this.#gauges = new Float64Array(memory);
  }

  static allocate(shardCount: number): Board {
    return new Board(new SharedArrayBuffer(shardCount * ROW_BYTES));
  }

  /** Wakes a shard. Costs no system call if it has been rung already and has not looked yet. */
  ring(shard: number): void {
    const word = wordAt(shard, BELL_WORD);
    if (Atomics.exchange(this.#words, word, 1) === 0) Atomics.notify(this.#words, word);
  }

  /** Call before looking at the rings, so that what arrives afterwards rings again. */
  silence(shard: number): void {
    Atomics.store(this.#words, wordAt(shard, BELL_WORD), 0);
  }

  /** Resolves when the bell rings; `undefined` if it already has. Never blocks the thread. */
  nextRing(shard: number): Promise<unknown> | undefined {
    const wait = Atomics.waitAsync(this.#words, wordAt(shard, BELL_WORD), 0);
    return wait.async ? wait.value : undefined;
  }

  isCongested(shard: number): boolean {
    return Atomics.load(this.#words, wordAt(shard, CONGESTED_WORD)) === 1;
  }

  /** The end of a congestion wakes everyone, since any shard may have publishers waiting for it. */
  setCongested(shard: number, congested: boolean): void {
    const was = Atomics.exchange(this.#words, wordAt(shard, CONGESTED_WORD), congested ? 1 : 0) === 1;
    if (was && !congested) for (let other = 0; other < this.shardCount; other++) this.ring(other);
  }

  get(shard: number, gauge: Gauge): number {
    return this.#gauges[shard * (ROW_BYTES / 8) + GAUGES[gauge]]!;
  }

  set(shard: number, gauge: Gauge, value: number): void {
    this.#gauges[shard * (ROW_BYTES / 8) + GAUGES[gauge]] = value;
  }

  total(gauge: Gauge): number {
    let total = 0;
    for (let shard = 0; shard < this.shardCount; shard++) total += this.get(shard, gauge);
    return total;
  }

  /** Forgets a shard that has died. */
  clear(shard: number): void {
    for (const gauge of Object.keys(GAUGES) as Gauge[]) this.set(shard, gauge, 0);
    this.setCongested(shard, false);
  }
}

function wordAt(shard: number, word: number): number {
  return shard * (ROW_BYTES / 4) + word;
}
