import type { Message } from '../../../core/message.ts';

/** A backend publishes the copies of one event within this time. */
const COPY_WINDOW_MS = 5000;
const MAX_EVENTS = 1000;

/**
 * Tells one reader's copies of an event from new events. Equal messages in different topics are copies.
 * Equal messages in one topic are so many events, so an event is new when its topic has had the most.
 */
export class Copies {
  /** Oldest first. */
  readonly #events = new Map<string, { at: number; counts: Map<string, number> }>();

  isNew(digest: string, { topic, timestamp }: Message): boolean {
    const known = this.#events.get(digest);
    const counts = known && timestamp - known.at <= COPY_WINDOW_MS ? known.counts : new Map<string, number>();
    const count = (counts.get(topic) ?? 0) + 1;
    const isNew = count > Math.max(0, ...counts.values());
    this.#events.delete(digest);
    this.#events.set(digest, { at: timestamp, counts: counts.set(topic, count) });
    for (const [oldest, { at }] of this.#events) {
      if (this.#events.size <= MAX_EVENTS && timestamp - at <= COPY_WINDOW_MS) break;
      this.#events.delete(oldest);
    }
    return isNew;
  }
}
