import { REFRESH_INTERVAL_MS } from '../format.ts';

const MIN_PER_TURN = 100;

/** Things that are each due once a refresh interval, with no timer of their own. */
export class RefreshQueue<Item> {
  /** In the order in which they fall due. */
  readonly #dueAt = new Map<Item, number>();

  add(item: Item): void {
    if (!this.#dueAt.has(item)) this.#dueAt.set(item, performance.now() + REFRESH_INTERVAL_MS);
  }

  delete(item: Item): void {
    this.#dueAt.delete(item);
  }

  /** Takes a tenth at most, which spreads out those that were added together. */
  takeDue(): Item[] {
    const now = performance.now();
    const due: Item[] = [];
    for (const [item, dueAt] of this.#dueAt)
      if (dueAt > now || due.push(item) >= Math.max(MIN_PER_TURN, this.#dueAt.size / 10)) break;
    for (const item of due) {
      this.delete(item);
      this.add(item);
    }
    return due;
  }
}
