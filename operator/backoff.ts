const FIRST_WAIT_MS = 250;

/** The waits between the attempts of an outgoing queue, and the short time that it gets at a stop. */
export class Backoff {
  /** The stop's time has run out, or it is over: nothing more may be tried. */
  isOver = false;
  readonly #maxWaitMs: number;
  readonly #sleepers = new Set<() => void>();
  #isStopping = false;

  constructor(maxWaitMs: number) {
    this.#maxWaitMs = maxWaitMs;
  }

  /** Doubles with each failure, with jitter. */
  waitAfter(failures: number): number {
    return Math.min(this.#maxWaitMs, FIRST_WAIT_MS * 2 ** (failures - 1)) * (1 - Math.random() / 2);
  }

  /** A stop cuts it short. */
  sleep(waitMs: number): Promise<void> {
    return new Promise((resolve) => {
      const wake = (): void => {
        clearTimeout(timer);
        this.#sleepers.delete(wake);
        resolve();
      };
      const timer = setTimeout(wake, this.#isStopping ? Math.min(waitMs, FIRST_WAIT_MS) : waitMs).unref();
      this.#sleepers.add(wake);
    });
  }

  /** Has all retry now, and resolves when `emptied` does, or after `graceMs`. */
  async stop(emptied: Promise<unknown>, graceMs: number): Promise<void> {
    this.#isStopping = true;
    for (const wake of this.#sleepers) wake();
    let timer: NodeJS.Timeout | undefined;
    await Promise.race([emptied, new Promise((resolve) => (timer = setTimeout(resolve, graceMs)))]);
    clearTimeout(timer);
    this.isOver = true;
  }
}
