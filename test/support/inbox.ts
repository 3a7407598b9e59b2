/** Things that arrive over time, for a test to wait on. */
export class Inbox<Item> {
  /** Everything that has arrived, taken or not. */
  readonly all: Item[] = [];
  #untaken: Item[] = [];
  #waiters = new Set<() => void>();

  push(item: Item): void {
    this.all.push(item);
    this.#untaken.push(item);
    for (const wake of this.#waiters) wake();
  }

  /** Takes the first item that matches and has not been taken yet. */
  async take(matches: (item: Item) => boolean, what = String(matches)): Promise<Item> {
    // The search goes on from where it was, unless something has been taken since.
    let from = 0;
    let taken = 0;
    let found: Item | undefined;
    await this.until(() => {
      if (taken !== this.all.length - this.#untaken.length) from = 0;
      taken = this.all.length - this.#untaken.length;
      for (; from < this.#untaken.length; from++) {
        if (matches(this.#untaken[from]!)) return (found = this.#untaken.splice(from, 1)[0]);
      }
      return false;
    }, what);
    return found!;
  }

  /** Waits for a condition, which is checked whenever something arrives. */
  until(holds: () => unknown, what = String(holds), timeoutMs = 30_000): Promise<void> {
    if (holds()) return Promise.resolve();
    const failure = new Error();
    return new Promise((resolve, reject) => {
      const timer = setTimeout(() => {
        this.#waiters.delete(wake);
        failure.message = `Timed out waiting for ${what}. Last: ${JSON.stringify(this.all.slice(-3)).slice(0, 1500)}`;
        reject(failure);
      }, timeoutMs);
      const wake = () => {
        if (!holds()) return;
        clearTimeout(timer);
        this.#waiters.delete(wake);
        resolve();
      };
      this.#waiters.add(wake);
    });
  }
}

/** Asks again until a probe gives something, for state that has no event to wait on. */
export async function eventually<Value>(
  probe: () => Value | Promise<Value>,
  timeoutMs = 30_000,
): Promise<NonNullable<Value>> {
  for (const deadline = Date.now() + timeoutMs; Date.now() < deadline;) {
    const value = await probe();
    if (value) return value;
    await new Promise((resolve) => setTimeout(resolve, 25));
  }
  throw new Error(`Timed out waiting for ${probe}`);
}
