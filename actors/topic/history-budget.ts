import type { Limits } from '../../core/limits/limits.ts';
import type { Board } from '../ring/board.ts';

/** One shard's view of what all the host's topics hold. A shard may use what the others leave. */
export class HistoryBudget {
  sizeBytes = 0;
  readonly #board: Board;
  readonly #shard: number;
  readonly #maxBytes: number;
  readonly #exhaustedBytes: number;
  #elsewhereBytes = 0;

  constructor(board: Board, shard: number, { historyMaxBytes, streamMaxBytes }: Limits) {
    this.#board = board;
    this.#shard = shard;
    this.#maxBytes = historyMaxBytes;
    this.#exhaustedBytes = historyMaxBytes + Math.max(historyMaxBytes / 2, streamMaxBytes * 4);
  }

  get shardCount(): number {
    return this.#board.shardCount;
  }

  /** This shard's even part of the budget. */
  get shardBytes(): number {
    return this.#maxBytes / this.#board.shardCount;
  }

  /** By what part of its budget the host is over it. */
  get overrun(): number {
    return (this.sizeBytes + this.#elsewhereBytes) / this.#maxBytes - 1;
  }

  get isExceeded(): boolean {
    return this.isExceededWith(0);
  }

  /** Whether with so much more the host would be over its budget, and this shard over its part. */
  isExceededWith(moreBytes: number): boolean {
    const sizeBytes = this.sizeBytes + moreBytes;
    return sizeBytes + this.#elsewhereBytes > this.#maxBytes && sizeBytes > this.shardBytes;
  }

  /** Open streams cannot be dropped, so they may overrun the budget; but only this far. A shard keeps its part. */
  get isExhausted(): boolean {
    return this.sizeBytes + this.#elsewhereBytes > this.#exhaustedBytes && this.sizeBytes > this.shardBytes;
  }

  get openStreams(): number {
    return this.#board.total('openStreams');
  }

  add(sizeBytes: number): void {
    this.sizeBytes += sizeBytes;
  }

  addOpenStreams(count: number): void {
    this.#board.set(this.#shard, 'openStreams', this.#board.get(this.#shard, 'openStreams') + count);
  }

  /** Trades figures with the other shards. */
  exchange(): void {
    this.#board.set(this.#shard, 'historyBytes', this.sizeBytes);
    this.#elsewhereBytes = this.#board.total('historyBytes') - this.sizeBytes;
  }
}
