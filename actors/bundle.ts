import { ByteWriter } from '../core/bytes/byte-writer.ts';
import type { Draft } from '../core/message.ts';
import { isDeltaType } from '../core/streams/events.ts';

const MAX_BUNDLE_BYTES = 16 * 1024;
const MAX_BUNDLE_MESSAGES = 512;
/** A bundle's room is claimed for this many messages like those it has, and again when that is used up. */
const GROWTH = 8;
const arena = new ByteWriter(256 * 1024);

/** One publisher's messages to one topic, gathered until the shard's next flush. */
export class Bundle {
  readonly first: Draft;
  readonly home: number;
  /** Stands for the publisher, which hears of refusals only. */
  readonly replyTo: number;
  /** Absent while there is one message, which so is never copied. */
  #room: ByteWriter | undefined;
  #roomEnd = 0;
  #ends: number[] | undefined;

  constructor(first: Draft, home: number, replyTo: number) {
    this.first = first;
    this.home = home;
    this.replyTo = replyTo;
  }

  /** Whether a message asks for nothing of its own, and so could be followed by others in a bundle. */
  static suits(draft: Draft, replyTo: number): boolean {
    const isPlain = replyTo < 0 && !draft.transient && draft.idempotencyKey === undefined;
    return isPlain && (draft.stream === undefined || isDeltaType(draft.type));
  }

  takes(
    replyTo: number,
    type: string,
    ttl: number,
    streamId: string | undefined,
    sizeBytes: number,
  ): boolean {
    const { first } = this;
    if (replyTo !== this.replyTo || type !== first.type || ttl !== first.ttl || streamId !== first.stream?.id)
      return false;
    const heldBytes = this.#room?.length ?? first.data.length;
    return heldBytes + sizeBytes <= MAX_BUNDLE_BYTES && (this.#ends?.length ?? 1) < MAX_BUNDLE_MESSAGES;
  }

  add(bytes: Buffer, start: number, end: number): void {
    let room = this.#room;
    if (room === undefined || room.end + end - start > this.#roomEnd) room = this.#grow(end - start);
    room.range(bytes, start, end);
    this.#ends!.push(room.length);
  }

  toDraft(): Draft {
    const { first } = this;
    if (this.#room === undefined) return first;
    const { topic, type, sender, ttl, stream } = first;
    return {
      topic,
      type,
      data: this.#room.view(),
      sender,
      ttl,
      transient: false,
      idempotencyKey: undefined,
      stream,
      ends: this.#ends,
    };
  }

  /** Claims a part of the arena, and moves there. */
  #grow(extraBytes: number): ByteWriter {
    const held = this.#room?.view() ?? this.first.data;
    const sizeBytes = Math.min(MAX_BUNDLE_BYTES, (held.length + extraBytes) * GROWTH);
    const room = (this.#room ??= new ByteWriter(0));
    arena.reserve(sizeBytes);
    room.buffer = arena.buffer;
    room.start = room.end = arena.end;
    this.#roomEnd = arena.start = arena.end += sizeBytes;
    room.bytes(held);
    this.#ends ??= [held.length];
    return room;
  }
}
