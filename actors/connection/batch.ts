import { ownCopy } from '../../core/bytes/byte-writer.ts';
import { messagesOf } from '../../core/envelope.ts';
import type { Parcel } from '../../core/history/backlog.ts';
import { countOf, type Entry, type Message } from '../../core/message.ts';

/** Less than both is quick to merge for each reader, and takes less memory that way. */
const [MIN_PARCEL_MESSAGES, MIN_PARCEL_BYTES] = [32, 8 * 1024];
/** What a kept entry costs besides its data, and each of its messages. */
const ENTRY_BYTES = 300;
const MESSAGE_BYTES = 8;

/** What a topic has sent to a shard since its last flush. */
export class Batch {
  readonly entries: Entry[];
  #messages: Message[] | undefined;
  #parcel: Parcel | null | undefined;

  constructor(first: Entry) {
    this.entries = [first];
  }

  /** For the readers that cannot share one framed batch. Encoded for the first of them, and only then. */
  get messages(): readonly Message[] {
    return (this.#messages ??= this.entries.flatMap(messagesOf));
  }

  /** For the readers that must put their work off. Null unless it is many or large messages of streams, in one epoch. */
  get parcel(): Parcel | null {
    if (this.#parcel === undefined) this.#parcel = parcelOf(this.entries);
    return this.#parcel;
  }
}

function parcelOf(entries: readonly Entry[]): Parcel | null {
  const epoch = entries.find(({ draft, stamp }) => draft.stream && stamp.offset > 0)?.stamp.epoch;
  if (epoch === undefined || entries.some(({ stamp }) => stamp.offset > 0 && stamp.epoch !== epoch))
    return null;
  const count = entries.reduce((total, { draft }) => total + countOf(draft), 0);
  const dataBytes = entries.reduce((total, { draft }) => total + draft.data.length, 0);
  if (count < MIN_PARCEL_MESSAGES && dataBytes < MIN_PARCEL_BYTES) return null;
  return {
    epoch,
    entries: entries.map(({ draft, stamp }) => ({ draft: { ...draft, data: ownCopy(draft.data) }, stamp })),
    sizeBytes: dataBytes + entries.length * ENTRY_BYTES + count * MESSAGE_BYTES,
  };
}
