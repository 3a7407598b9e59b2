import type { Stamp } from '../message-id.ts';
import { countOf, type Draft, NO_TTL } from '../message.ts';
import { StreamLog } from '../streams/stream-log.ts';
import { MessageLog, type Records } from './message-log.ts';
import { inOrder, type KeptPiece, type Span } from './piece.ts';

export interface Retention {
  readonly historyMaxMessages: number;
  readonly historyMaxAgeMs: number;
}

/**
 * What a topic keeps of one epoch. An entry is a plain message or a whole stream. An open stream is
 * never dropped; once ended it takes its turn, as of its ending.
 */
export class History {
  readonly topic: string;
  readonly epoch: string;
  /** The latest of all that was dropped. Whoever needs anything up to here has a gap. */
  droppedOffset = 0;
  droppedTimestamp = -1;
  readonly #retention: Retention;
  readonly #plain = new MessageLog();
  #streams: Map<string, StreamLog> | undefined;
  /** In the order in which they ended. */
  #ended: StreamLog[] | undefined;
  #streamBytes = 0;
  #latest: StreamLog | undefined;
  #offset = 0;
  #timestamp = 0;

  constructor(topic: string, epoch: string, retention: Retention) {
    this.topic = topic;
    this.epoch = epoch;
    this.#retention = retention;
  }

  /** The latest offset, kept or not. */
  get offset(): number {
    return Math.max(this.#offset, this.#latest?.lastOffset ?? 0);
  }

  get timestamp(): number {
    return Math.max(this.#timestamp, this.#latest?.lastTimestamp ?? 0);
  }

  /** The open stream of the last `append`. Until the next, its deltas may be extended with no call here. */
  get latestStream(): StreamLog | undefined {
    return this.#latest;
  }

  get entryCount(): number {
    return this.#plain.count + (this.#streams?.size ?? 0);
  }

  get openStreamCount(): number {
    return (this.#streams?.size ?? 0) - (this.#ended?.length ?? 0);
  }

  get sizeBytes(): number {
    return this.#plain.sizeBytes + this.#streamBytes;
  }

  /** For saving them. */
  get plainMessages(): Pick<MessageLog, 'records' | 'firstRecordOffset'> {
    return this.#plain;
  }

  stream(id: string): StreamLog | undefined {
    return this.#streams?.get(id);
  }

  streams(): StreamLog[] {
    return [...(this.#streams?.values() ?? [])];
  }

  /** Senders, each with about how much it wrote. One may come up several times. */
  *writers(): Generator<[sender: string, sizeBytes: number]> {
    yield* this.#plain.writers();
    for (const { writer, sizeBytes } of this.streams()) if (writer !== undefined) yield [writer, sizeBytes];
  }

  append(draft: Draft, stamp: Stamp): void {
    const { historyMaxAgeMs, historyMaxMessages } = this.#retention;
    const lifeMs = draft.ttl === NO_TTL ? historyMaxAgeMs : Math.min(historyMaxAgeMs, draft.ttl * 1000);
    const expiresAt = stamp.timestamp + lifeMs;
    this.#offset = stamp.offset + countOf(draft) - 1;
    this.#timestamp = stamp.timestamp;
    this.#latest = undefined;
    if (draft.stream === undefined) this.#plain.append(draft, stamp, expiresAt);
    else this.#appendToStream(draft.stream.id, draft, stamp, expiresAt);
    this.#keepNewest(historyMaxMessages);
  }

  /** Fills an empty history with what was saved, within today's limits. Returns what the runs of messages hold. */
  load(runs: readonly Buffer[], streams: readonly StreamLog[]): Records[] {
    const { historyMaxAgeMs, historyMaxMessages } = this.#retention;
    const { loaded, timestamp } = this.#plain.load(runs, historyMaxAgeMs, this.droppedOffset);
    this.#offset = Math.max(this.offset, loaded.at(-1)?.lastOffset ?? 0);
    this.#timestamp = Math.max(this.timestamp, timestamp);
    for (const stream of streams.toSorted((one, other) => one.lastOffset - other.lastOffset)) {
      (this.#streams ??= new Map<string, StreamLog>()).set(stream.id, stream);
      this.#streamBytes += stream.sizeBytes;
      this.#offset = Math.max(this.offset, stream.lastOffset);
      this.#timestamp = Math.max(this.timestamp, stream.lastTimestamp);
      if (stream.status === 'streaming') continue;
      stream.expiresAt = Math.min(stream.expiresAt, stream.lastTimestamp + historyMaxAgeMs);
      (this.#ended ??= []).push(stream);
    }
    this.#keepNewest(historyMaxMessages);
    return loaded;
  }

  /** Records that messages up to this one exist, some of which will never be appended. */
  skipTo(offset: number, timestamp: number): void {
    this.#offset = Math.max(this.offset, offset);
    this.#timestamp = Math.max(this.timestamp, timestamp);
    this.#noteDropped(offset, timestamp);
  }

  expire(now: number): void {
    while (this.#plain.oldestExpiresAt <= now) this.#dropOldestPlain(Infinity);
    for (const stream of this.#ended?.filter(({ expiresAt }) => expiresAt <= now) ?? [])
      this.dropStream(stream);
    this.#plain.shrink();
  }

  /** Drops the older half of what may be dropped, to free memory. */
  shed(): void {
    this.#keepNewest(Math.floor(this.#droppableCount / 2));
    this.#plain.shrink();
  }

  dropStream(stream: StreamLog): void {
    if (stream === this.#latest)
      [this.#offset, this.#timestamp, this.#latest] = [this.offset, this.timestamp, undefined];
    this.#streams?.delete(stream.id);
    this.#unlistEnded(stream);
    this.#streamBytes -= stream.sizeBytes;
    this.#noteDropped(stream.lastOffset, stream.lastTimestamp);
  }

  /**
   * The plain messages in `span` and the given streams' part of `streamSpan`, in order.
   * `lostOffset` is the latest offset in the span that has expired but is not dropped yet.
   * Of more than `maxPieces`, only so many of the latest offsets are read, and the rest count as lost.
   */
  read(
    span: Span,
    streams: readonly StreamLog[],
    streamSpan: Span,
    now: number,
    maxPieces = Infinity,
  ): { pieces: KeptPiece[]; lostOffset: number } {
    let lostOffset = 0;
    const plain = this.#plain.pieces(this.topic, this.epoch, span, now, (offset) => (lostOffset = offset));
    const pieces: KeptPiece[] = [];
    for (const piece of inOrder([plain, ...streams.map((stream) => stream.pieces(streamSpan))], streamSpan)) {
      if (pieces.push(piece) <= maxPieces) continue;
      const cut = streamSpan.upToOffset - maxPieces;
      const latest = (whole: Span): Span => ({ ...whole, afterOffset: Math.max(whole.afterOffset, cut) });
      return { pieces: this.read(latest(span), streams, latest(streamSpan), now).pieces, lostOffset: cut };
    }
    return { pieces, lostOffset };
  }

  #appendToStream(id: string, draft: Draft, stamp: Stamp, expiresAt: number): void {
    let stream = (this.#streams ??= new Map<string, StreamLog>()).get(id);
    if (stream === undefined) this.#streams.set(id, (stream = new StreamLog(this.topic, this.epoch, id)));
    else this.#streamBytes -= stream.sizeBytes;
    this.#unlistEnded(stream);
    stream.append(draft, stamp);
    this.#streamBytes += stream.sizeBytes;
    if (stream.status === 'streaming') return void (this.#latest = stream);
    stream.expiresAt = expiresAt;
    (this.#ended ??= []).push(stream);
  }

  #unlistEnded(stream: StreamLog): void {
    if (stream.status !== 'streaming') this.#ended!.splice(this.#ended!.indexOf(stream), 1);
  }

  get #droppableCount(): number {
    return this.#plain.count + (this.#ended?.length ?? 0);
  }

  #keepNewest(count: number): void {
    while (this.#droppableCount > count) {
      const stream = this.#ended?.[0];
      if (stream !== undefined && stream.lastOffset < this.#plain.oldestOffset) this.dropStream(stream);
      else this.#dropOldestPlain(this.#droppableCount - count);
    }
  }

  #dropOldestPlain(most: number): void {
    const { oldestOffset, oldestTimestamp } = this.#plain;
    this.#noteDropped(oldestOffset + this.#plain.dropOldest(most) - 1, oldestTimestamp);
  }

  #noteDropped(offset: number, timestamp: number): void {
    if (offset > this.droppedOffset) this.droppedOffset = offset;
    if (timestamp > this.droppedTimestamp) this.droppedTimestamp = timestamp;
  }
}
