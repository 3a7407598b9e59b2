import { ByteWriter } from '../../core/bytes/byte-writer.ts';
import { spells } from '../../core/bytes/intern.ts';
import { copyWords, viewOf } from '../../core/bytes/words.ts';
import type { Draft } from '../../core/message.ts';
import { isDeltaType } from '../../core/streams/events.ts';

export const MAX_BUNDLE_BYTES = 16 * 1024;
const MAX_BUNDLE_MESSAGES = 512;
const MIN_ROOM_BYTES = 512;
const arena = new ByteWriter(256 * 1024);

/** One publisher's messages to one topic, gathered until a flush comes to it. */
export class Bundle {
  /** Its place among the open bundles, or -1 once it has been sent; and the next by age. */
  slot = -1;
  next: Bundle | undefined;
  readonly topic: string;
  readonly home: number;
  /** Stands for the publisher, which hears of refusals only. */
  readonly replyTo: number;
  readonly #first: Draft;
  // Copied from the first draft: with a thousand bundles open, each further object is a cache miss.
  readonly #type: string;
  readonly #ttl: number;
  readonly #streamId: string | undefined;
  /** Absent until a second message comes, so a lone one is never copied. */
  #slab: DataView | undefined;
  #start = 0;
  #length: number;
  #capacity = 0;
  readonly #ends: number[];

  constructor(first: Draft, home: number, replyTo: number) {
    this.topic = first.topic;
    this.home = home;
    this.replyTo = replyTo;
    this.#first = first;
    this.#type = first.type;
    this.#ttl = first.ttl;
    this.#streamId = first.stream?.id;
    this.#length = first.data.length;
    this.#ends = [first.data.length];
  }

  /** Whether a message asks for nothing of its own, and so could be followed by others in a bundle. */
  static suits(draft: Draft, replyTo: number): boolean {
    const isPlain =
      replyTo < 0 &&
      !draft.transient &&
      draft.ends === undefined &&
      draft.idempotencyKey === undefined &&
      draft.data.length < MAX_BUNDLE_BYTES;
    return isPlain && (draft.stream === undefined || isDeltaType(draft.type));
  }

  isFor(bytes: Buffer, topicStart: number, topicEnd: number): boolean {
    return spells(this.topic, bytes, topicStart, topicEnd);
  }

  takes(
    replyTo: number,
    type: string,
    ttl: number,
    streamId: string | undefined,
    sizeBytes: number,
  ): boolean {
    const isAlike =
      replyTo === this.replyTo && type === this.#type && ttl === this.#ttl && streamId === this.#streamId;
    return isAlike && this.#length + sizeBytes <= MAX_BUNDLE_BYTES && this.#ends.length < MAX_BUNDLE_MESSAGES;
  }

  add(bytes: Buffer, start: number, end: number): void {
    const length = this.#length + end - start;
    if (length > this.#capacity) this.#move(Math.min(MAX_BUNDLE_BYTES, Math.max(MIN_ROOM_BYTES, length * 2)));
    copyWords(viewOf(bytes), start, end, this.#slab!, this.#start + this.#length);
    this.#ends.push((this.#length = length));
  }

  toDraft(): Draft {
    if (this.#slab === undefined) return this.#first;
    const { topic, type, sender, ttl, stream } = this.#first;
    const data = Buffer.from(this.#slab.buffer, this.#start, this.#length);
    return {
      topic,
      type,
      data,
      sender,
      ttl,
      transient: false,
      idempotencyKey: undefined,
      stream,
      ends: this.#ends,
    };
  }

  #move(capacityBytes: number): void {
    arena.reserve(capacityBytes);
    if (this.#slab === undefined) arena.buffer.set(this.#first.data, arena.end);
    else copyWords(this.#slab, this.#start, this.#start + this.#length, arena.words, arena.end);
    this.#slab = arena.words;
    this.#start = arena.end;
    this.#capacity = capacityBytes;
    arena.start = arena.end += capacityBytes;
  }
}
