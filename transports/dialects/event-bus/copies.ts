import type { Tenant } from '../../../core/limits/shares.ts';
import { Table, type Tables } from '../../../core/limits/tables.ts';
import type { Message } from '../../../core/message.ts';

/** A backend publishes the copies of one event within this time. */
const COPY_WINDOW_MS = 5000;
const MAX_EVENTS = 1000;
const MAP_BYTES = 200;
const COUNT_BYTES = 100;

/** One message that may be a copy. */
export interface Copy extends Pick<Message, 'topic' | 'timestamp'> {
  readonly digest: string;
  readonly stranger: Tenant | undefined;
}

/**
 * Tells one reader's copies of an event from new events. Equal messages in different topics are copies.
 * Equal messages in one topic are so many events, so an event is new when its topic has had the most.
 */
export class Copies {
  /** Oldest first. */
  readonly #events: Table<{ at: number; counts: Map<string, number> }>;

  constructor(tables: Tables) {
    this.#events = new Table(tables);
  }

  isNew({ digest, topic, timestamp, stranger }: Copy): boolean {
    const known = this.#events.get(digest);
    const counts = known && timestamp - known.at <= COPY_WINDOW_MS ? known.counts : new Map<string, number>();
    const count = (counts.get(topic) ?? 0) + 1;
    const isNew = count > Math.max(0, ...counts.values());
    counts.set(topic, count);
    this.#events.set(digest, { at: timestamp, counts }, MAP_BYTES + counts.size * COUNT_BYTES, stranger);
    for (const [oldest, { at }] of this.#events.entries()) {
      if (this.#events.size <= MAX_EVENTS && timestamp - at <= COPY_WINDOW_MS) break;
      this.#events.delete(oldest);
    }
    return isNew;
  }
}
