import { hashText } from '../hash.ts';

const BUCKETS = 1 << 15;
const SLOTS_PER_BUCKET = 8;
const TIME_BITS = 44;
const TIME_RANGE = 2 ** TIME_BITS;
const SECOND_US = 1_000_000;

/**
 * Rate limits that every shard enforces together, in one shared table and without a message.
 *
 * A slot is one 64-bit word, changed only by compare-and-swap: 20 bits of the key's hash, and the
 * time in microseconds (modulo 2^44) at which the key's allowance is full again. A slot whose time has
 * passed says nothing, so any key may take it and the table never needs cleaning.
 */
export class RateTable {
  static readonly SIZE_BYTES = BUCKETS * SLOTS_PER_BUCKET * 8;
  readonly #slots: BigUint64Array;

  constructor(memory: SharedArrayBuffer) {
    this.#slots = new BigUint64Array(memory);
  }

  /** Takes one from an allowance of `perSecond`, which is also its burst. Returns 0, or the ms to wait. */
  take(key: string, perSecond: number, nowMs: number): number {
    const first = (hashText(key) % BUCKETS) * SLOTS_PER_BUCKET;
    const tag = BigInt(hashText(key, 0x5bd1e995) >>> 12);
    const nowUs = (nowMs * 1000) % TIME_RANGE;
    const costUs = Math.max(1, Math.floor(SECOND_US / perSecond));
    for (;;) {
      const { slot, word, debtUs } = this.#find(first, tag, nowUs);
      const excessUs = debtUs + costUs - Math.max(SECOND_US, costUs);
      if (excessUs > 0) return Math.ceil(excessUs / 1000);
      const next = (tag << BigInt(TIME_BITS)) | BigInt((nowUs + debtUs + costUs) % TIME_RANGE);
      if (Atomics.compareExchange(this.#slots, slot, word, next) === word) return 0;
    }
  }

  /** The key's own slot, or else the one that says least: in a full bucket a limit errs on the lenient side. */
  #find(first: number, tag: bigint, nowUs: number): { slot: number; word: bigint; debtUs: number } {
    let spare = { slot: first, word: 0n, debtUs: Infinity };
    for (let slot = first; slot < first + SLOTS_PER_BUCKET; slot++) {
      const word = Atomics.load(this.#slots, slot);
      const aheadUs = (Number(BigInt.asUintN(TIME_BITS, word)) - nowUs + TIME_RANGE) % TIME_RANGE;
      // Another shard's clock reading may be a little later than ours; much further ahead is a stale slot.
      const debtUs = aheadUs <= 2 * SECOND_US ? aheadUs : 0;
      if (word >> BigInt(TIME_BITS) === tag) return { slot, word, debtUs };
      if (debtUs < spare.debtUs) spare = { slot, word, debtUs };
      // A bucket fills from its first slot, so the rest have never been used either.
      if (word === 0n) break;
    }
    return { ...spare, debtUs: 0 };
  }
}
