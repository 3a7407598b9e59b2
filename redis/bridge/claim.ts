import { MAX_BUNDLE_BYTES } from '../../actors/publishing/bundle.ts';
import { ByteWriter } from '../../core/bytes/byte-writer.ts';
import type { Stamp } from '../../core/message-id.ts';
import type { Draft } from '../../core/message.ts';
import { writeBundle, writeText } from '../codec.ts';
import { HEAD_MARK, SPOOL_RECORD_BYTES } from '../format.ts';
import type { Grant } from './operations.ts';

const [SINGLE, BUNDLE] = [HEAD_MARK.asSent.charCodeAt(0), HEAD_MARK.bundle.charCodeAt(0)];
/** Drawn for each claim, so that those granted together are not released together. Well within `CLAIM_LIFE_MS`. */
const [MIN_USE_MS, MAX_USE_MS] = [1500, 3500];

/** This shard's right to give a topic's next offsets to one route's deltas, and those that it has given them to. */
export class Claim {
  readonly topic: string;
  readonly number: number;
  readonly generation: number;
  /** By Redis's clock. */
  readonly grantedAt: number;
  readonly followers: readonly string[];
  /** When the last delta was written under it. */
  usedAt = performance.now();
  state: 'held' | 'due' | 'released' | 'revoked' = 'held';
  readonly #epoch: string;
  readonly #offset: number;
  readonly #usableUntil = this.usedAt + MIN_USE_MS + Math.random() * (MAX_USE_MS - MIN_USE_MS);
  readonly #data: ByteWriter;
  readonly #ends: number[] = [];
  /** In ms after the grant, for each message that Redis has taken. Only a call that is out adds to `#ends` alone. */
  readonly #times: number[] = [];

  /** Takes over the memory of `ended`. */
  constructor(topic: string, number: number, grant: Grant, ended: Claim | undefined) {
    const [epoch, offset, grantedAt, generation, followers] = grant;
    this.topic = topic;
    this.number = number;
    this.generation = generation;
    this.grantedAt = grantedAt;
    this.followers = followers.map(String);
    this.#epoch = String(epoch);
    this.#offset = offset;
    this.#data = ended ? ended.#data : new ByteWriter(2048);
    this.#data.end = 0;
  }

  takes({ data }: Draft, now: number): boolean {
    return (
      this.state === 'held' && now < this.#usableUntil && this.#data.end + data.length <= MAX_BUNDLE_BYTES
    );
  }

  /** See `SPOOL_RECORD_LAYOUT`. */
  writeRecord(out: ByteWriter, { data, ends }: Draft): void {
    const [held, before] = [this.#data, this.#times.length];
    const counts = ends ? 4 + ends.length * 4 : 0;
    out.reserve(SPOOL_RECORD_BYTES + counts + data.length);
    const { words, end: at } = out;
    words.setUint32(at, this.number, true);
    words.setUint16(at + 4, before, true);
    words.setUint16(at + 6, before > 0 ? this.#times[before - 1]! : 0, true);
    words.setUint8(at + 8, ends ? BUNDLE : SINGLE);
    words.setUint16(at + 9, counts + data.length, true);
    out.end += SPOOL_RECORD_BYTES;
    if (ends) for (const value of [ends.length, ...ends]) out.end = out.buffer.writeUInt32LE(value, out.end);
    out.bytes(data);

    if (ends) for (const end of ends) this.#ends.push(held.end + end);
    else this.#ends.push(held.end + data.length);
    held.reserve(data.length);
    held.bytes(data);
  }

  /** Redis has taken the last record. Returns the stamp of its first message. */
  confirm(timestamp: number): Stamp {
    const offset = this.#offset + this.#times.length + 1;
    while (this.#times.length < this.#ends.length) this.#times.push((timestamp - this.grantedAt) | 0);
    return { epoch: this.#epoch, offset, timestamp };
  }

  /** With the checkpoint of all that Redis has taken, as `releaseAll` in claims.lua reads it. */
  writeRelease(out: ByteWriter): void {
    const times = this.#times;
    const [ends, lastMs] = [this.#ends.slice(0, times.length), times.at(-1) ?? 0];
    writeText(out, this.topic);
    out.reserve(20);
    out.end = out.buffer.writeUInt32LE(this.number, out.end);
    out.end = out.buffer.writeDoubleLE(this.grantedAt + lastMs, out.end);
    out.end = out.buffer.writeDoubleLE(this.#offset + times.length, out.end);
    writeBundle(out, ends, this.#data.buffer.subarray(0, ends.at(-1) ?? 0));
    out.reserve(4 + times.length * 2);
    out.end = out.buffer.writeUInt32LE(times.length * 2, out.end);
    for (const ms of times) out.end = out.buffer.writeUInt16LE(lastMs - ms, out.end);
  }
}
