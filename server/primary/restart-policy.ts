const FIRST_DELAY_MS = 250;
const MAX_DELAY_MS = 4000;
/** A shard that has served this long did not die of what its predecessor died of. */
const SETTLED_MS = 30_000;
const MAX_FAILED_STARTS = 5;

/** When to replace one shard: at once the first time, and ever later in a crash loop. */
export class RestartPolicy {
  #earlyDeaths = 0;
  #failedStarts = 0;

  /** `servedMs` is absent if the shard never started. Returns the delay, or nothing when the host should give up. */
  died(servedMs: number | undefined): number | undefined {
    this.#failedStarts = servedMs === undefined ? this.#failedStarts + 1 : 0;
    if (this.#failedStarts >= MAX_FAILED_STARTS) return undefined;
    if ((servedMs ?? 0) >= SETTLED_MS) this.#earlyDeaths = 0;
    const before = this.#earlyDeaths++;
    return before === 0 ? 0 : Math.min(MAX_DELAY_MS, FIRST_DELAY_MS * 2 ** (before - 1));
  }
}
