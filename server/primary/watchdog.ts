import { cpus, loadavg } from 'node:os';
import type { Board } from '../../actors/ring/board.ts';

const CHECK_MS = 250;
const LAGGING_CHECKS = 4;
const MAX_STRETCH = 6;

/**
 * Notices a shard whose tick has stopped. It counts its own checks and reads no clock, so time in which
 * the whole process stood still (a suspended machine, a throttled container) is not held against a shard.
 */
export class Watchdog {
  readonly #board: Board;
  readonly #timer: NodeJS.Timeout;
  readonly #lastTicks: number[];
  readonly #missed: number[];
  readonly #cores = cpus().length || 1;

  constructor(board: Board, timeoutMs: number, onHang: (shard: number) => void) {
    this.#board = board;
    this.#lastTicks = new Array<number>(board.shardCount).fill(0);
    this.#missed = new Array<number>(board.shardCount).fill(0);
    this.#timer = setInterval(() => {
      for (let shard = 0; shard < board.shardCount; shard++) {
        const stuckMs = this.#check(shard) * CHECK_MS;
        if (stuckMs > timeoutMs && stuckMs > timeoutMs * this.#stretch()) onHang(shard);
      }
    }, CHECK_MS).unref();
  }

  /** Behind, if not yet hung: a poor place for a new socket. */
  isLagging(shard: number): boolean {
    return this.#missed[shard]! >= LAGGING_CHECKS;
  }

  close(): void {
    clearInterval(this.#timer);
  }

  /** Returns the checks in a row that found no new tick. A shard that has not started has a tick of 0. */
  #check(shard: number): number {
    const tick = this.#board.get(shard, 'lastTickAt');
    const isStuck = tick !== 0 && tick === this.#lastTicks[shard];
    this.#lastTicks[shard] = tick;
    return (this.#missed[shard] = isStuck ? this.#missed[shard]! + 1 : 0);
  }

  /** A scheduler favours a thread that mostly sleeps, as ours does; on a crowded machine a busy shard needs longer. */
  #stretch(): number {
    return Math.min(MAX_STRETCH, loadavg()[0]! / this.#cores);
  }
}
