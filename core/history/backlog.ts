import { contentOf, encodeMessage, messagesOf } from '../envelope.ts';
import { detached, type Entry, type Message } from '../message.ts';
import { StreamLog } from '../streams/stream-log.ts';
import { inOrder, type Piece, type Span } from './piece.ts';

const MESSAGE_OVERHEAD_BYTES = 300;

/** Entries of one epoch that own their bytes. Many backlogs may share them. */
export interface Parcel {
  readonly epoch: string;
  readonly entries: readonly Entry[];
  readonly sizeBytes: number;
}

/** Consecutive messages of one topic and epoch that wait for one reader. Deltas take only their text. */
export class Backlog {
  sizeBytes = 0;
  readonly #wholes: Piece[] = [];
  readonly #streams = new Map<string, StreamLog>();
  /** What follows the rest, and has yet to be merged. */
  #parcels: Parcel[] | undefined;
  #epoch = '';
  #afterOffset = 0;
  #offset = 0;

  /** False for a message of another epoch, whose offsets cannot be sorted with these, and after a parcel. */
  takes(message: Message): boolean {
    if (this.#parcels !== undefined) return false;
    return message.offset === 0 || this.#offset === 0 || message.epoch === this.#epoch;
  }

  takesParcel({ epoch }: Parcel): boolean {
    return this.#epoch === '' || epoch === this.#epoch;
  }

  /** Costs the same for any number of messages, since the work is left to `unpack`. */
  appendParcel(parcel: Parcel): void {
    (this.#parcels ??= []).push(parcel);
    this.#epoch = parcel.epoch;
    this.sizeBytes += parcel.sizeBytes;
  }

  /** Merges the parcels, an entry at each step. It must end before `messages` begins, and leaves `sizeBytes` as it was. */
  *unpack(): Generator<void> {
    const { sizeBytes } = this;
    for (const { entries } of this.#parcels?.splice(0) ?? [])
      for (const entry of entries) {
        for (const message of messagesOf(entry)) this.append(message);
        this.sizeBytes = sizeBytes;
        yield;
      }
  }

  append(message: Message): void {
    if (message.offset > 0) {
      if (this.#offset === 0) this.#afterOffset = message.offset - 1;
      this.#offset = message.offset;
      this.#epoch = message.epoch;
    }
    if (message.streamId === undefined || message.offset === 0) this.#appendWhole(detached(message));
    else this.#appendToStream(message.streamId, message);
  }

  /** Encodes lazily, at the reader's pace. Nothing may be appended once this has begun. */
  *messages(merge: Span['merge']): Generator<Message> {
    const span = { afterOffset: this.#afterOffset, upToOffset: this.#offset, afterTimestamp: -1, merge };
    const streams = [...this.#streams.values()].map((stream) => stream.pieces(span));
    for (const piece of inOrder([this.#wholes.values(), ...streams], span)) yield piece.build();
  }

  #appendWhole(message: Message): void {
    const { epoch, timestamp, bytes } = message;
    // A transient message sorts just after the offset that it followed.
    const offset = message.offset > 0 ? message.offset : this.#offset + 0.5;
    const build: Piece['build'] = (partial) =>
      partial && message.offset > 0
        ? encodeMessage(contentOf(message), message, undefined, partial)
        : message;
    this.#wholes.push({ epoch, timestamp, offset, firstOffset: offset, sizeBytes: bytes.length, build });
    this.sizeBytes += bytes.length + MESSAGE_OVERHEAD_BYTES;
  }

  #appendToStream(id: string, message: Message): void {
    let stream = this.#streams.get(id);
    if (stream === undefined)
      this.#streams.set(id, (stream = new StreamLog(message.topic, message.epoch, id, false)));
    else this.sizeBytes -= stream.sizeBytes;
    stream.append(contentOf(message), message);
    this.sizeBytes += stream.sizeBytes;
  }
}
