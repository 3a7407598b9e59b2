import { ByteReader } from '../bytes/byte-reader.ts';
import { ByteWriter } from '../bytes/byte-writer.ts';
import { encodeMessage } from '../envelope.ts';
import type { Stamp } from '../message-id.ts';
import { countOf, type Draft } from '../message.ts';
import type { KeptPiece, Piece, Span } from './piece.ts';

/*
 * A record holds a message or a bundle. Records lie end to end in one buffer, padded to 8 bytes:
 *
 *   | length | count | offset | timestamp | expiresAt | ttl, type, sender, ends | data … |
 *     f64 each
 *
 * No object exists per message, so history gives the garbage collector nothing to trace. Envelopes
 * are not kept either: they are several times the size of a token, and can be encoded again.
 */
const LENGTH = 0;
const COUNT = 1;
const OFFSET = 2;
const TIMESTAMP = 3;
const EXPIRES_AT = 4;
const HEADER_WORDS = 5;
/** About what an envelope adds to the fields that it is made from. */
const ENVELOPE_BYTES = 140;
const SAMPLES = 16;
const fields = new ByteWriter(4096);
const NO_BYTES = Buffer.alloc(0);
const NO_WORDS = new Float64Array(0);

/** Whole records, as they lie in the log. */
export interface Records {
  readonly bytes: Buffer;
  readonly firstOffset: number;
  readonly lastOffset: number;
  /** When the first of them expires that has not yet. */
  readonly expiresAt: number;
}

/** A queue of a topic's plain messages. Indexes count 8-byte words. */
export class MessageLog {
  count = 0;
  #bytes: Buffer = NO_BYTES;
  #words: Float64Array = NO_WORDS;
  #head = 0;
  #tail = 0;
  /** How many messages of the first record are gone. */
  #dropped = 0;

  get sizeBytes(): number {
    return this.#bytes.length;
  }

  get oldestOffset(): number {
    return this.count > 0 ? this.#words[this.#head + OFFSET]! + this.#dropped : Infinity;
  }

  /** Where the first record begins. Some of a bundle may be gone already. */
  get firstRecordOffset(): number {
    return this.oldestOffset - this.#dropped;
  }

  get oldestTimestamp(): number {
    return this.#words[this.#head + TIMESTAMP]!;
  }

  get oldestExpiresAt(): number {
    return this.count > 0 ? this.#words[this.#head + EXPIRES_AT]! : Infinity;
  }

  append(draft: Draft, stamp: Stamp, expiresAt: number): void {
    const { type, sender, data } = draft;
    const count = countOf(draft);
    fields.end = 0;
    fields.reserve(32 + (type.length + sender.length) * 3 + count * 4);
    fields.varint(draft.ttl + 1);
    fields.text(type);
    fields.text(sender);
    fields.ends(draft.ends);

    const length = fields.end + data.length;
    const size = recordWords(length);
    if (this.#tail + size > this.#words.length) this.#makeRoom(size);
    const words = this.#words;
    const at = this.#tail;
    words[at + LENGTH] = length;
    words[at + COUNT] = count;
    words[at + OFFSET] = stamp.offset;
    words[at + TIMESTAMP] = stamp.timestamp;
    words[at + EXPIRES_AT] = expiresAt;
    // The padding is saved with the record, and must not hold what this memory held before.
    words[at + size - 1] = 0;
    const start = (at + HEADER_WORDS) * 8;
    this.#bytes.set(data, start + fields.buffer.copy(this.#bytes, start, 0, fields.end));
    this.#tail = at + size;
    this.count += count;
  }

  /** Drops up to `most` messages, but none past the first record. Returns how many. */
  dropOldest(most: number): number {
    const left = this.#words[this.#head + COUNT]! - this.#dropped;
    const count = Math.min(most, left);
    this.count -= count;
    this.#dropped += count;
    if (count === left) {
      this.#head += recordWords(this.#words[this.#head + LENGTH]!);
      this.#dropped = 0;
    }
    return count;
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
  ): Generator<KeptPiece> {
    const words = this.#words;
    for (let at = this.#head; at < this.#tail; at += recordWords(words[at + LENGTH]!)) {
      const first = words[at + OFFSET]!;
      const timestamp = words[at + TIMESTAMP]!;
      const from = Math.max(first, this.oldestOffset, span.afterOffset + 1);
      const to = Math.min(first + words[at + COUNT]! - 1, span.upToOffset);
      if (from > to || timestamp <= span.afterTimestamp) continue;
      if (words[at + EXPIRES_AT]! <= now) {
        onExpired(to);
        continue;
      }
      const start = (at + HEADER_WORDS) * 8;
      const input = new ByteReader(this.#bytes, start);
      const [ttl, type, sender] = [input.varint() - 1, input.text(), input.text()];
      const ends = input.ends() ?? [start + words[at + LENGTH]! - input.index];
      for (let offset = from; offset <= to; offset++) {
        const data = this.#bytes.subarray(
          input.index + (ends[offset - first - 1] ?? 0),
          input.index + ends[offset - first]!,
        );
        const sizeBytes = ENVELOPE_BYTES + topic.length + type.length + sender.length + data.length;
        const build: Piece['build'] = (partial) =>
          encodeMessage({ topic, type, data, sender, ttl }, { epoch, offset, timestamp }, undefined, partial);
        yield {
          epoch,
          offset,
          timestamp,
          firstOffset: offset,
          sizeBytes,
          build,
          type,
          sender,
          streamId: undefined,
        };
      }
    }
  }

  /**
   * The records that begin within these offsets, in runs of about `maxBytes`. The views hold until the log
   * changes. One that has expired behind a longer-lived one keeps its place, but is wiped.
   */
  *records(afterOffset: number, upToOffset: number, maxBytes: number, now: number): Generator<Records> {
    const words = this.#words;
    const isInSpan = (at: number): boolean => at < this.#tail && words[at + OFFSET]! <= upToOffset;
    let at = this.#head;
    while (at < this.#tail && words[at + OFFSET]! <= afterOffset) at += recordWords(words[at + LENGTH]!);
    while (isInSpan(at)) {
      const start = at;
      let lastOffset: number;
      let expiresAt = Infinity;
      do {
        const end = at + recordWords(words[at + LENGTH]!);
        if (words[at + EXPIRES_AT]! <= now) words.fill(0, at + EXPIRES_AT, end);
        else expiresAt = Math.min(expiresAt, words[at + EXPIRES_AT]!);
        lastOffset = words[at + OFFSET]! + words[at + COUNT]! - 1;
        at = end;
      } while (isInSpan(at) && (at - start) * 8 < maxBytes);
      const bytes = this.#bytes.subarray(start * 8, at * 8);
      yield { bytes, firstOffset: words[start + OFFSET]!, lastOffset, expiresAt };
    }
  }

  /** Fills an empty log with runs that `records` gave, in order. Returns them, and the time of the last message. */
  load(
    runs: readonly Buffer[],
    maxAgeMs: number,
    droppedOffset: number,
  ): { loaded: Records[]; timestamp: number } {
    this.#resize(runs.reduce((total, { length }) => total + length / 8, 0));
    const words = this.#words;
    let timestamp = 0;
    const loaded = runs.map((bytes) => {
      const start = this.#tail;
      let [lastOffset, expiresAt] = [0, Infinity];
      this.#tail += bytes.copy(this.#bytes, start * 8) / 8;
      for (let at = start; at < this.#tail; at += recordWords(words[at + LENGTH]!)) {
        timestamp = words[at + TIMESTAMP]!;
        words[at + EXPIRES_AT] = Math.min(words[at + EXPIRES_AT]!, timestamp + maxAgeMs);
        expiresAt = Math.min(expiresAt, words[at + EXPIRES_AT]! || Infinity);
        lastOffset = words[at + OFFSET]! + words[at + COUNT]! - 1;
        this.count += words[at + COUNT]!;
      }
      return { bytes, firstOffset: words[start + OFFSET]!, lastOffset, expiresAt };
    });
    // A bundle is saved whole, although its first messages may have been dropped.
    const dropped = droppedOffset + 1 - this.oldestOffset;
    if (dropped > 0 && dropped < words[COUNT]!) this.dropOldest(dropped);
    return { loaded, timestamp };
  }

  /** Senders, each with the bytes that it stands for. They are samples, so that a long log costs little more. */
  *writers(): Generator<[sender: string, sizeBytes: number]> {
    const step = (this.#tail - this.#head) / SAMPLES;
    for (let at = this.#head, from = at; at < this.#tail;) {
      const end = at + recordWords(this.#words[at + LENGTH]!);
      if (end - from >= step || end === this.#tail) {
        const input = new ByteReader(this.#bytes, (at + HEADER_WORDS) * 8);
        const [, , sender] = [input.varint(), input.text(), input.text()];
        // One that has been wiped has none.
        if (sender !== '') yield [sender, (end - from) * 8];
        from = end;
      }
      at = end;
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

/** Orders runs of records by their offsets. */
export function byFirstOffset(one: Buffer, other: Buffer): number {
  return one.readDoubleLE(OFFSET * 8) - other.readDoubleLE(OFFSET * 8);
}

function recordWords(lengthBytes: number): number {
  return HEADER_WORDS + ((lengthBytes + 7) >> 3);
}
