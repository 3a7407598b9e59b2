import { MAX_BUNDLE_BYTES } from '../../actors/publishing/bundle.ts';
import { ByteWriter } from '../../core/bytes/byte-writer.ts';
import { internText } from '../../core/bytes/intern.ts';
import type { Stamp } from '../../core/message-id.ts';
import { countOf, type Draft } from '../../core/message.ts';
import { writeBundle, writeText } from '../codec.ts';
import { CLAIM_LIFE_MS, HEAD_MARK, SPOOL_RECORD } from '../format.ts';
import type { Grant } from './operations.ts';

const [SINGLE, BUNDLE] = [HEAD_MARK.asSent.charCodeAt(0), HEAD_MARK.bundle.charCodeAt(0)];
/** Drawn for each claim, so that those granted together are not released together. */
const [MIN_USE_MS, MAX_USE_MS] = [3000, CLAIM_LIFE_MS - 2000];
const FIRST_ROOM_BYTES = 2048;

const checkpoint = new ByteWriter(MAX_BUNDLE_BYTES);

/**
 * This shard's right to give a topic's next offsets to one route's deltas, and those that it has given them to.
 * It is visited for each delta, so it has few parts and its times are small integers, which V8 does not box.
 */
export class Claim {
  readonly topic: string;
  readonly number: number;
  readonly generation: number;
  /** By Redis's clock. */
  readonly grantedAt: number;
  readonly followers: readonly string[];
  /** The ticks since its route last had a delta. */
  idleTicks = 0;
  state: 'held' | 'due' | 'released' | 'revoked' = 'held';
  readonly #epoch: string;
  readonly #offset: number;
  readonly #usableUntil = Math.floor(
    performance.now() + MIN_USE_MS + Math.random() * (MAX_USE_MS - MIN_USE_MS),
  );
  readonly #records: ByteWriter;
  /** What Redis has taken of them: the bytes, the messages, and when the last, in ms after the grant. */
  #takenBytes = 0;
  #count = 0;
  #lastMs = 0;
  /** The messages of the record that is on its way. */
  #sentCount = 0;
  /** The call that had the last record, and its place there. */
  #lastCall = 0;
  #lastAt = 0;

  /** Takes over the memory of `ended`. */
  constructor(topic: string, number: number, grant: Grant, ended: Claim | undefined) {
    const [epoch, offset, grantedAt, generation, followers] = grant;
    this.topic = topic;
    this.number = number;
    this.generation = generation;
    this.grantedAt = grantedAt;
    this.followers = followers.map((holder) => internText(holder, 0, holder.length));
    this.#epoch = internText(epoch, 0, epoch.length);
    this.#offset = offset;
    this.#records = ended ? ended.#records : new ByteWriter(FIRST_ROOM_BYTES);
    this.#records.end = 0;
  }

  takes({ data }: Draft, now: number, call: number): boolean {
    return (
      this.state === 'held' &&
      now < this.#usableUntil &&
      (this.#count === 0 || call - this.#lastCall <= 0xffff) &&
      this.#records.end + data.length <= MAX_BUNDLE_BYTES
    );
  }

  /** Adds a delta's record to those of a call. */
  write(out: ByteWriter, draft: Draft, call: number): void {
    const { data, ends } = draft;
    const length = (ends ? 4 + ends.length * 4 : 0) + data.length;
    out.reserve(SPOOL_RECORD.body + length);
    const { words, end: at } = out;
    words.setUint32(at + SPOOL_RECORD.number, this.number, true);
    words.setUint16(at + SPOOL_RECORD.before, this.#count, true);
    words.setUint16(at + SPOOL_RECORD.previousMs, this.#lastMs, true);
    words.setUint16(at + SPOOL_RECORD.callsAgo, call - this.#lastCall, true);
    words.setUint32(at + SPOOL_RECORD.previousAt, this.#lastAt, true);
    words.setUint8(at + SPOOL_RECORD.mark, ends ? BUNDLE : SINGLE);
    words.setUint16(at + SPOOL_RECORD.length, length, true);
    out.end += SPOOL_RECORD.body;
    if (ends) for (const value of [ends.length, ...ends]) out.end = out.buffer.writeUInt32LE(value, out.end);
    out.bytes(data);

    const records = this.#records;
    this.#sentCount = countOf(draft);
    this.#lastCall = call;
    this.#lastAt = at;
    // It grows once, as buffers that are outgrown have lived long enough to bring on full collections.
    const sizeBytes = out.end - at;
    const isOutgrown = records.end > 0 && records.end + sizeBytes > records.buffer.length;
    records.reserve(isOutgrown ? Math.max(sizeBytes, MAX_BUNDLE_BYTES - records.end) : sizeBytes);
    records.copy(words, at, out.end);
  }

  /** Redis has taken the last record. Returns the stamp of its first message. */
  confirm(timestamp: number): Stamp {
    const offset = this.#offset + this.#count + 1;
    this.#count += this.#sentCount;
    this.#lastMs = (timestamp - this.grantedAt) | 0;
    this.#takenBytes = this.#records.end;
    return { epoch: this.#epoch, offset, timestamp };
  }

  /** With the checkpoint of all that Redis has taken, as `releaseAll` in claims.lua reads it. */
  writeRelease(out: ByteWriter): void {
    const { words } = this.#records;
    const [ends, ages]: [number[], number[]] = [[], []];
    checkpoint.end = 0;
    checkpoint.reserve(this.#takenBytes);
    for (let at = 0, end; at < this.#takenBytes; at = end) {
      let start = at + SPOOL_RECORD.body;
      end = start + words.getUint16(at + SPOOL_RECORD.length, true);
      if (words.getUint8(at + SPOOL_RECORD.mark) === BUNDLE) {
        const dataAt = start + 4 + words.getUint32(start, true) * 4;
        while ((start += 4) < dataAt) ends.push(checkpoint.end + words.getUint32(start, true));
      } else {
        ends.push(checkpoint.end + end - start);
      }
      checkpoint.copy(words, start, end);
      const ms = end < this.#takenBytes ? words.getUint16(end + SPOOL_RECORD.previousMs, true) : this.#lastMs;
      while (ages.length < ends.length) ages.push(this.#lastMs - ms);
    }
    writeText(out, this.topic);
    out.reserve(20);
    out.end = out.buffer.writeUInt32LE(this.number, out.end);
    out.end = out.buffer.writeDoubleLE(this.grantedAt + this.#lastMs, out.end);
    out.end = out.buffer.writeDoubleLE(this.#offset + this.#count, out.end);
    writeBundle(out, ends, checkpoint.view());
    out.reserve(4 + ages.length * 2);
    out.end = out.buffer.writeUInt32LE(ages.length * 2, out.end);
    for (const age of ages) out.end = out.buffer.writeUInt16LE(age, out.end);
  }
}
