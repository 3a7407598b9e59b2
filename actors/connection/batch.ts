import { ownCopy } from '../../core/bytes/byte-writer.ts';
import { messagesOf } from '../../core/envelope.ts';
import type { Parcel } from '../../core/history/backlog.ts';
import { countOf, type Entry, type Message } from '../../core/message.ts';

/** Fewer are quick to merge for each reader, and take less memory that way. */
const MIN_PARCEL_MESSAGES = 32;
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

  /** For the readers that must put their work off. Null unless it is many messages of streams, in one epoch. */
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
  if (count < MIN_PARCEL_MESSAGES) return null;
  return {
    epoch,
    entries: entries.map(({ draft, stamp }) => ({ draft: { ...draft, data: ownCopy(draft.data) }, stamp })),
    sizeBytes: entries.reduce(
      (total, { draft }) => total + ENTRY_BYTES + draft.data.length,
      count * MESSAGE_BYTES,
    ),
  };
}
