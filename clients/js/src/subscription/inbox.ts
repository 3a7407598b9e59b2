const MAX_UNREAD = 10_000;

/** Holds items until a `for await` loop takes them. */
export class Inbox<Item> {
  /** The room needed for a replay, which comes all at once. */
  allowance = 0;
  #items: Item[] = [];
  #ending?: { error?: unknown };
  #waiting: (() => void)[] = [];

  /** Says whether there was room. */
  push(item: Item): boolean {
    if (this.#items.length >= MAX_UNREAD + this.allowance) return false;
    this.#items.push(item);
    this.#wake();
    return true;
  }

  /** What is held is still read first. */
  end(error?: unknown): void {
    this.#ending ??= { error };
    this.#wake();
  }

  async *read(onExit: () => void): AsyncGenerator<Item, void> {
    try {
      for (;;) {
        if (this.#items.length) yield this.#items.shift()!;
        else if (this.#ending?.error) throw this.#ending.error;
        else if (this.#ending) return;
        else await new Promise<void>((resolve) => this.#waiting.push(resolve));
      }
    } finally {
      onExit();
    }
  }

  #wake(): void {
    for (const resolve of this.#waiting.splice(0)) resolve();
  }
}
