import { reduceStream, type Message, type Stream } from '@ringcast/client';

export type TailRow = { key: string } & (
  { message: Message } | { stream: Stream; timestamp: number; isPartial: boolean }
);

export const TAIL_LENGTH = 200;

/** The newest rows of a tail. A message is a row, and so is a whole stream, which stays where it began. */
export class TailRows {
  #rows = new Map<string, TailRow>();
  /** Older rows have made room. */
  overflowed = false;

  /** Oldest first. */
  list(): TailRow[] {
    return [...this.#rows.values()];
  }

  add(message: Message): void {
    const row = this.#rowOf(message);
    if (!row) return;
    this.#rows.set(row.key, row);
    if (this.#rows.size <= TAIL_LENGTH) return;
    // A stream that is still open would come back with its next token, without its start.
    const rows = this.#rows.values();
    let oldest = rows.next().value!;
    for (let kept = 0; isOpen(oldest) && kept < TAIL_LENGTH / 2; kept++) oldest = rows.next().value!;
    this.#rows.delete(oldest.key);
    this.overflowed = true;
  }

  /** A new subscription is given the open streams again from their start, and never hears how the others ended. */
  dropOpenStreams(): void {
    for (const row of this.#rows.values()) if (isOpen(row)) this.#rows.delete(row.key);
  }

  clear(): void {
    this.#rows.clear();
    this.overflowed = false;
  }

  #rowOf(message: Message): TailRow | undefined {
    const { topic, type, data } = message;
    const plain = { key: `message ${topic} ${message.id}`, message };
    if (typeof data?.stream_id !== 'string') return plain;
    const key = `stream ${topic} ${data.stream_id}`;
    const row = this.#rows.get(key);
    const known = row && 'stream' in row ? row : undefined;
    const stream = reduceStream(known?.stream, message);
    // A stream has messages of its own that change nothing for a reader.
    if (!stream) return /^(stream|step)\./.test(type) ? undefined : plain;
    const isPartial =
      type !== 'stream.start' && type !== 'stream.reset' && (known?.isPartial ?? data.index > 0);
    return { key, stream, timestamp: known?.timestamp ?? message.timestamp, isPartial };
  }
}

function isOpen(row: TailRow): boolean {
  return 'stream' in row && row.stream.status === 'streaming';
}
