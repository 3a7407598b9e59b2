import {
  BUCKETS_SECONDS,
  type Labels,
  labelSetsOf,
  type MetricDefinition,
  type MetricName,
  METRICS,
  STATES,
} from './catalog.ts';

type SeriesName = MetricName | (typeof STATES)[number];

/** A histogram has a cell for each bucket, one for what is above them all, and one for the sum. */
const SUM_CELL = BUCKETS_SECONDS.length + 1;
const CELLS_PER_CACHE_LINE = 8;
const { places: PLACES, rowCells: ROW_CELLS } = layOut();

/**
 * A host's measurements in shared memory: a row for each shard, written by that shard alone. The primary
 * owns the memory, so a replacement counts on where the dead shard stopped, and a scrape asks nobody.
 */
export class MetricTable {
  readonly shardCount: number;
  readonly #cells: Float64Array;

  constructor(memory: SharedArrayBuffer) {
    this.#cells = new Float64Array(memory);
    this.shardCount = this.#cells.length / ROW_CELLS;
  }

  static allocate(shardCount: number): SharedArrayBuffer {
    return new SharedArrayBuffer(shardCount * ROW_CELLS * Float64Array.BYTES_PER_ELEMENT);
  }

  row(shard: number): MetricRow {
    return (name, labels = {}) =>
      new Series(this.#cells, shard * ROW_CELLS + PLACES.get(keyOf(name, labels))!);
  }

  rows(): MetricRow[] {
    return Array.from({ length: this.shardCount }, (_, shard) => this.row(shard));
  }
}

/** Finds one of a shard's series. Code that runs often keeps what this returns. */
export type MetricRow = (name: SeriesName, labels?: Labels) => Series;

export class Series {
  readonly #cells: Float64Array;
  readonly #at: number;

  constructor(cells: Float64Array, at: number) {
    this.#cells = cells;
    this.#at = at;
  }

  get value(): number {
    return this.#cells[this.#at]!;
  }

  set(value: number): void {
    this.#cells[this.#at] = value;
  }

  add(amount = 1): void {
    this.#cells[this.#at]! += amount;
  }

  /** For a histogram. A time below zero comes of two clocks, and counts as none. */
  observe(seconds: number): void {
    let bucket = 0;
    while (bucket < BUCKETS_SECONDS.length && seconds > BUCKETS_SECONDS[bucket]!) bucket++;
    this.#cells[this.#at + bucket]!++;
    if (seconds > 0) this.#cells[this.#at + SUM_CELL]! += seconds;
  }

  /** A histogram's count in each bucket, not cumulative, and its sum. */
  get distribution(): { counts: number[]; sum: number } {
    const end = this.#at + SUM_CELL;
    return { counts: [...this.#cells.subarray(this.#at, end)], sum: this.#cells[end]! };
  }
}

function keyOf(name: string, labels: Labels): string {
  return [name, ...Object.entries(labels).sort()].join();
}

function layOut(): { places: Map<string, number>; rowCells: number } {
  const places = new Map(STATES.map((name, at) => [keyOf(name, {}), at]));
  let next = places.size;
  for (const [name, definition] of Object.entries<MetricDefinition>(METRICS)) {
    for (const labels of labelSetsOf(definition)) {
      places.set(keyOf(name, labels), next);
      next += definition.type === 'histogram' ? SUM_CELL + 1 : 1;
    }
  }
  return { places, rowCells: Math.ceil(next / CELLS_PER_CACHE_LINE) * CELLS_PER_CACHE_LINE };
}
