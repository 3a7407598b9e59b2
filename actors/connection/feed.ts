import {
  countOf,
  type Draft,
  type Entry,
  isSameTag,
  type Position,
  type StreamTag,
} from '../../core/message.ts';
import { statusAfter } from '../../core/streams/events.ts';
import type { TopicView } from '../messages.ts';
import { Batch } from './batch.ts';
import type { Notice } from './outlet.ts';

/** It never throws: one reader's fault must not keep a batch from the others. */
export interface FeedReader {
  take(batch: Batch): void;
  presenceChanged(changes: readonly Draft[]): void;
  notify(notice: Notice): void;
}

/** A topic as one shard's connections read it. It gathers a batch, and hands that to each of them. */
export class Feed<Reader extends FeedReader = FeedReader> {
  readonly topic: string;
  readonly home: number;
  /** The topic's shard has died, and what was missed is yet to be fetched. */
  recovering = false;
  #epoch = '';
  #offset = 0;
  #batch: Batch | undefined;
  #presenceChanges: Draft[] | undefined;
  // An answer has one reader and one stream. These spare its deltas the two sets, which are cache misses.
  #soleReader: Reader | undefined;
  #latestStream: StreamTag | undefined;
  readonly #subscriptions = new Set<Reader>();
  #openStreams: Set<string> | undefined;
  named = 0;

  constructor(topic: string, home: number) {
    this.topic = topic;
    this.home = home;
  }

  /** Absent while the feed has heard nothing of its topic's order. */
  get position(): Position | undefined {
    return this.#epoch === '' ? undefined : { epoch: this.#epoch, offset: this.#offset };
  }

  get openStreams(): string[] {
    return [...(this.#openStreams ?? [])];
  }

  get subscriptions(): ReadonlySet<Reader> {
    return this.#subscriptions;
  }

  get readerCount(): number {
    return this.#soleReader === undefined ? this.#subscriptions.size : 1;
  }

  add(reader: Reader): void {
    this.#soleReader = this.#subscriptions.add(reader).size === 1 ? reader : undefined;
  }

  /** Returns whether it was there. */
  delete(reader: Reader): boolean {
    const readers = this.#subscriptions;
    const wasThere = readers.delete(reader);
    this.#soleReader = readers.size === 1 ? [...readers][0] : undefined;
    return wasThere;
  }

  /** Returns whether this begins a batch. */
  push(entry: Entry): boolean {
    const { draft, stamp } = entry;
    if (stamp.offset > 0) {
      this.#epoch = stamp.epoch;
      this.#offset = stamp.offset + countOf(draft) - 1;
    } else if (draft.type.startsWith('presence.')) {
      (this.#presenceChanges ??= []).push(draft);
    }
    if (draft.stream !== undefined) this.#noteStream(draft.stream, statusAfter(draft.type) === 'streaming');
    if (this.#batch === undefined) this.#batch = new Batch(entry);
    else this.#batch.entries.push(entry);
    return this.#batch.entries.length === 1;
  }

  /** Returns the batch that it handed out. */
  distribute(): Batch | undefined {
    const batch = this.#batch;
    if (batch === undefined) return undefined;
    const changes = this.#presenceChanges;
    this.#batch = this.#presenceChanges = undefined;
    if (this.#soleReader !== undefined) this.#soleReader.take(batch);
    else for (const subscription of this.subscriptions) subscription.take(batch);
    if (changes) for (const subscription of this.subscriptions) subscription.presenceChanged(changes);
    return batch;
  }

  notify(notice: Notice): void {
    for (const subscription of this.subscriptions) subscription.notify(notice);
  }

  moveTo(position: Position): void {
    this.#epoch = position.epoch;
    this.#offset = position.offset;
  }

  adopt(view: TopicView): void {
    this.moveTo(view.position);
    this.#openStreams = view.openStreams.length > 0 ? new Set(view.openStreams) : undefined;
    this.#latestStream = undefined;
  }

  #noteStream(stream: StreamTag, isOpen: boolean): void {
    if (isOpen && isSameTag(stream, this.#latestStream)) return;
    this.#latestStream = isOpen ? stream : undefined;
    if (isOpen) (this.#openStreams ??= new Set()).add(stream.id);
    else this.#openStreams?.delete(stream.id);
  }
}
