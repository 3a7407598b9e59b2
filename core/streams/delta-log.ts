import { ByteReader } from '../bytes/byte-reader.ts';
import { type ByteWriter, EMPTY, putRange, putVarint } from '../bytes/byte-writer.ts';
import type { Content } from '../envelope.ts';
import type { Span } from '../history/piece.ts';
import { Channel, type DeltaBounds } from './channel.ts';
import { loadContent, saveContent } from './saved-content.ts';

/** Deltas in a row on one channel. */
export interface Run {
  readonly channel: Channel;
  readonly firstOffset: number;
  offset: number;
  timestamp: number;
  /** The last delta's `index`, or -1 if it had none. */
  index: number;
  readonly textStart: number;
  textEnd: number;
}

/** How much of a log has been saved. */
export interface SavedDeltas {
  channels: number;
  textBytes: number;
  markBytes: number;
}

/** So many channels are tried on the delta's bytes. Older ones are found by key. */
const RECENT_CHANNELS = 8;
const CHANNEL_OVERHEAD_BYTES = 400;
const MAX_STEP = { fully: Infinity, neighbours: 1, never: 0 };
const MAX_MARK_BYTES = 40;
/** Room doubles up to this much, and then grows by a quarter. */
const DOUBLING_BYTES = 4096;
const [LEAST_TEXT_BYTES, LEAST_MARK_BYTES] = [128, 64];
/** Of the delta at hand. */
const bounds: DeltaBounds = { start: 0, end: 0, textStart: 0, textEnd: 0, index: -1 };

/**
 * A stream's deltas, in about two bytes each plus their text.
 *
 * The text is kept as it stood between the JSON quotes. Such pieces join into a valid JSON string,
 * even where they split a surrogate pair, so merging is taking a slice. Each delta has a mark of
 * varints, `length * 2 + irregular` and the milliseconds since the one before. An irregular mark
 * adds the channel, the step in offset and `index + 1`; a regular one implies the next of each.
 */
export class DeltaLog {
  /** The text, and from `marksStart` the marks. */
  #bytes: Buffer = EMPTY;
  #textEnd = 0;
  #marksStart = 0;
  #marksEnd = 0;
  #latest: Channel | undefined;
  readonly #channels: Channel[] = [];
  /** Absent in the usual stream, which has few channels. */
  #older: Map<string, number> | undefined;
  #channelBytes = 0;
  /** How often the channel has changed, not counting what was loaded. No merge passes such a place. */
  switchCount = 0;
  #channel = -1;
  #offset = 0;
  #timestamp = 0;
  #index = -1;

  get sizeBytes(): number {
    return this.#bytes.length + this.#channelBytes + this.#channels.length * CHANNEL_OVERHEAD_BYTES;
  }

  /** Grows with the number of deltas, and not in `extend`. */
  get markRoom(): number {
    return this.#bytes.length - this.#marksStart;
  }

  get textBytes(): number {
    return this.#textEnd + this.#channelBytes;
  }

  get offset(): number {
    return this.#offset;
  }

  get timestamp(): number {
    return this.#timestamp;
  }

  /** Takes a delta only if it is on the latest channel and leaves `sizeBytes` as it is. */
  extend(content: Content, offset: number, timestamp: number): boolean {
    bounds.start = 0;
    bounds.end = content.data.length;
    if (!this.#latest?.carries(content, bounds)) return false;
    if (!this.#hasRoom(bounds.textEnd - bounds.textStart, MAX_MARK_BYTES)) return false;
    this.#write(content.data, this.#channel, offset, timestamp);
    return true;
  }

  /** Takes the delta at `start` of `content.data`. False if it has no text to merge. */
  append(content: Content, start: number, end: number, offset: number, timestamp: number): boolean {
    bounds.start = start;
    bounds.end = end;
    const channel = this.#channelFor(content);
    if (channel < 0) return false;
    this.#reserve(bounds.textEnd - bounds.textStart, MAX_MARK_BYTES);
    this.#write(content.data, channel, offset, timestamp);
    return true;
  }

  /** The longest runs within `span` that cross none of the `barriers`, which are ascending offsets. */
  *runs(span: Span, barriers: readonly number[]): Generator<Run> {
    const marks = new ByteReader(this.#marks);
    let [channel, offset, timestamp, index, textEnd, barrier] = [0, 0, 0, -1, 0, 0];
    let run: Run | undefined;
    while (marks.index < marks.buffer.length) {
      const header = marks.varint();
      const irregular = header % 2 === 1;
      timestamp += marks.varint();
      if (irregular) channel = marks.varint();
      offset += irregular ? marks.varint() : 1;
      index = irregular ? marks.varint() - 1 : nextIndex(index);
      const textStart = textEnd;
      textEnd += header >>> 1;
      if (offset > span.upToOffset) break;
      if (offset <= span.afterOffset || timestamp <= span.afterTimestamp) continue;

      const barrierBefore = barrier;
      while (barrier < barriers.length && barriers[barrier]! < offset) barrier++;
      const reachable = barrier === barrierBefore && offset - (run?.offset ?? 0) <= MAX_STEP[span.merge];
      if (
        run !== undefined &&
        reachable &&
        run.channel === this.#channels[channel] &&
        run.timestamp > (span.apartUntil ?? -1)
      ) {
        run.offset = offset;
        run.timestamp = timestamp;
        run.index = index;
        run.textEnd = textEnd;
      } else {
        if (run !== undefined) yield run;
        run = {
          channel: this.#channels[channel]!,
          firstOffset: offset,
          offset,
          timestamp,
          index,
          textStart,
          textEnd,
        };
      }
    }
    if (run !== undefined) yield run;
  }

  /** A run's text, still JSON-escaped. */
  text(run: Run): Buffer {
    return this.#bytes.subarray(run.textStart, run.textEnd);
  }

  trim(): void {
    if (this.#textEnd + this.#marks.length < this.#bytes.length)
      this.#moveTo(this.#textEnd, this.#marks.length);
  }

  /** Writes what follows `saved`, and moves that on. docs/storage.md has the layout. */
  save(out: ByteWriter, saved: SavedDeltas): void {
    const [text, marks, channels] = [this.#bytes.subarray(0, this.#textEnd), this.#marks, this.#channels];
    out.reserve(8);
    out.varint(channels.length - saved.channels);
    while (saved.channels < channels.length) {
      const { type, sender, ttl, sample } = channels[saved.channels++]!;
      saveContent(out, { type, sender, ttl, data: sample });
    }
    out.reserve(48 + text.length - saved.textBytes + marks.length - saved.markBytes);
    out.block(text, saved.textBytes, (saved.textBytes = text.length));
    out.block(marks, saved.markBytes, (saved.markBytes = marks.length));
    out.varint(this.#channel + 1);
    out.varint(this.#offset);
    out.varint(this.#timestamp);
    out.varint(this.#index + 1);
  }

  /** Appends what one `save` wrote. */
  load(input: ByteReader, topic: string): SavedDeltas {
    for (let left = input.varint(); left > 0; left--) {
      const content = loadContent(input, topic);
      [bounds.start, bounds.end] = [0, content.data.length];
      this.#list(Channel.of(content, bounds)!);
    }
    const [text, marks] = [input.block(), input.block()];
    this.#reserve(text.length, marks.length);
    this.#textEnd += text.copy(this.#bytes, this.#textEnd);
    this.#marksEnd += marks.copy(this.#bytes, this.#marksEnd);
    this.#channel = input.varint() - 1;
    this.#latest = this.#channels[this.#channel];
    this.#offset = input.varint();
    this.#timestamp = input.varint();
    this.#index = input.varint() - 1;
    return { channels: this.#channels.length, textBytes: this.#textEnd, markBytes: this.#marks.length };
  }

  get #marks(): Buffer {
    return this.#bytes.subarray(this.#marksStart, this.#marksEnd);
  }

  /** Of the delta at `bounds`. */
  #write(data: Buffer, channel: number, offset: number, timestamp: number): void {
    const { textStart, textEnd, index } = bounds;
    const length = textEnd - textStart;
    const regular =
      channel === this.#channel && offset === this.#offset + 1 && index === nextIndex(this.#index);
    const elapsedMs = Math.max(0, timestamp - this.#timestamp);
    const bytes = this.#bytes;
    let at = putVarint(bytes, this.#marksEnd, length * 2 + (regular ? 0 : 1));
    at = putVarint(bytes, at, elapsedMs);
    if (!regular) {
      at = putVarint(bytes, at, channel);
      at = putVarint(bytes, at, offset - this.#offset);
      at = putVarint(bytes, at, index + 1);
      if (channel !== this.#channel && this.#channel >= 0) this.switchCount++;
      this.#channel = channel;
      this.#latest = this.#channels[channel];
    }
    this.#marksEnd = at;
    this.#textEnd = putRange(bytes, this.#textEnd, data, textStart, textEnd);
    this.#offset = offset;
    this.#timestamp += elapsedMs;
    this.#index = index;
  }

  #hasRoom(textBytes: number, markBytes: number): boolean {
    return this.#textEnd + textBytes <= this.#marksStart && this.#marksEnd + markBytes <= this.#bytes.length;
  }

  #reserve(textBytes: number, markBytes: number): void {
    if (this.#hasRoom(textBytes, markBytes)) return;
    this.#moveTo(
      Math.max(LEAST_TEXT_BYTES, roomFor(this.#textEnd) + textBytes),
      Math.max(LEAST_MARK_BYTES, roomFor(this.#marksEnd - this.#marksStart) + markBytes),
    );
  }

  #moveTo(textRoom: number, markRoom: number): void {
    const next = Buffer.allocUnsafeSlow(textRoom + markRoom);
    this.#bytes.copy(next, 0, 0, this.#textEnd);
    this.#marksEnd = textRoom + this.#bytes.copy(next, textRoom, this.#marksStart, this.#marksEnd);
    this.#marksStart = textRoom;
    this.#bytes = next;
  }

  #channelFor(content: Content): number {
    const channels = this.#channels;
    for (let index = channels.length - 1; index >= Math.max(0, channels.length - RECENT_CHANNELS); index--) {
      if (channels[index]!.carries(content, bounds)) return index;
    }
    const channel = Channel.of(content, bounds);
    if (channel === undefined) return -1;
    return this.#older?.get(channel.key) ?? this.#list(channel);
  }

  #list(channel: Channel): number {
    const channels = this.#channels;
    const oldest = channels.length - RECENT_CHANNELS;
    if (oldest >= 0) (this.#older ??= new Map()).set(channels[oldest]!.key, oldest);
    this.#channelBytes += channel.sizeBytes;
    return channels.push(channel) - 1;
  }
}

function roomFor(usedBytes: number): number {
  return usedBytes + Math.max(Math.min(usedBytes, DOUBLING_BYTES), usedBytes >> 2);
}

function nextIndex(index: number): number {
  return index < 0 ? -1 : index + 1;
}
