import { contentOf, encodeMessage } from '../envelope.ts';
import type { Message } from '../message.ts';
import type { Piece, Span } from './piece.ts';

/*
 * Records lie end to end in one buffer, each padded to a multiple of 8 bytes:
 *
 *   | length f64 | offset f64 | timestamp f64 | expiresAt f64 | envelope … |
 *
 * No object exists per message, so keeping history gives the garbage collector nothing to trace.
 */
const LENGTH = 0;
const OFFSET = 1;
const TIMESTAMP = 2;
const EXPIRES_AT = 3;
const HEADER_WORDS = 4;
const NO_BYTES = Buffer.alloc(0);
const NO_WORDS = new Float64Array(0);

/** A queue of a topic's plain messages. Indexes count 8-byte words. */
export class MessageLog {
  count = 0;
  #bytes: Buffer = NO_BYTES;
  #words: Float64Array = NO_WORDS;
  #head = 0;
  #tail = 0;

  get sizeBytes(): number {
    return this.#bytes.length;
  }

  get oldestOffset(): number {
    return this.count > 0 ? this.#words[this.#head + OFFSET]! : Infinity;
  }

  get oldestTimestamp(): number {
    return this.#words[this.#head + TIMESTAMP]!;
  }

  get oldestExpiresAt(): number {
    return this.count > 0 ? this.#words[this.#head + EXPIRES_AT]! : Infinity;
  }

  append(message: Message, expiresAt: number): void {
    const size = recordWords(message.bytes.length);
    if (this.#tail + size > this.#words.length) this.#makeRoom(size);
    const words = this.#words;
    const at = this.#tail;
    words[at + LENGTH] = message.bytes.length;
    words[at + OFFSET] = message.offset;
    words[at + TIMESTAMP] = message.timestamp;
    words[at + EXPIRES_AT] = expiresAt;
    this.#bytes.set(message.bytes, (at + HEADER_WORDS) * 8);
    this.#tail = at + size;
    this.count++;
  }

  dropOldest(): void {
    this.#head += recordWords(this.#words[this.#head + LENGTH]!);
    this.count--;
  }

  /** Gives back the memory of what was dropped, once that is most of it. */
  shrink(): void {
    const used = this.#tail - this.#head;
    if (used * 2 < this.#words.length) this.#resize(used);
  }

  /** Pieces must be built before the log changes. Expired messages go to `onExpired` instead. */
  *pieces(
    topic: string,
    epoch: string,
    span: Span,
    now: number,
    onExpired: (offset: number) => void,
  ): Generator<Piece> {
    const words = this.#words;
    for (let at = this.#head; at < this.#tail; at += recordWords(words[at + LENGTH]!)) {
      const offset = words[at + OFFSET]!;
      const timestamp = words[at + TIMESTAMP]!;
      if (offset > span.upToOffset) return;
      if (offset <= span.afterOffset || timestamp <= span.afterTimestamp) continue;
      if (words[at + EXPIRES_AT]! <= now) {
        onExpired(offset);
        continue;
      }
      const start = (at + HEADER_WORDS) * 8;
      const bytes = this.#bytes.subarray(start, start + words[at + LENGTH]!);
      const stamp = { epoch, offset, timestamp };
      const build: Piece['build'] = (partial) =>
        encodeMessage(contentOf({ topic, bytes }), stamp, undefined, partial);
      yield { ...stamp, firstOffset: offset, sizeBytes: bytes.length, build };
    }
  }

  /** Keeps half as much spare as is in use, so that sliding the records down stays rare. */
  #makeRoom(size: number): void {
    const used = this.#tail - this.#head;
    const wanted = used + (used >> 1) + size;
    if (wanted > this.#words.length || wanted * 4 < this.#words.length) {
      this.#resize(wanted + (used >> 2));
      return;
    }
    this.#words.copyWithin(0, this.#head, this.#tail);
    this.#head = 0;
    this.#tail = used;
  }

  #resize(capacityWords: number): void {
    const bytes = capacityWords > 0 ? Buffer.allocUnsafeSlow(capacityWords * 8) : NO_BYTES;
    this.#bytes.copy(bytes, 0, this.#head * 8, this.#tail * 8);
    this.#bytes = bytes;
    this.#words = capacityWords > 0 ? new Float64Array(bytes.buffer, 0, capacityWords) : NO_WORDS;
    this.#tail -= this.#head;
    this.#head = 0;
  }
}

function recordWords(lengthBytes: number): number {
  return HEADER_WORDS + ((lengthBytes + 7) >> 3);
}
