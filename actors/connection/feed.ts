import { countOf, type Draft, type Entry, type Position } from '../../core/message.ts';
import { statusAfter } from '../../core/streams/events.ts';
import type { TopicView } from '../messages.ts';
import { Batch } from './batch.ts';
import type { Notice, Outlet } from './outlet.ts';

export interface FeedReader {
  readonly owner: { readonly outlet: Pick<Outlet, 'presenceChanged'> };
  take(batch: Batch): void;
  notify(notice: Notice): void;
}

/** A topic as one shard's connections read it. It gathers a batch, and hands that to each of them. */
export class Feed<Reader extends FeedReader = FeedReader> {
  readonly topic: string;
  readonly home: number;
  readonly subscriptions = new Set<Reader>();
  named = 0;
  /** The topic's shard has died, and what was missed is yet to be fetched. */
  recovering = false;
  #epoch = '';
  #offset = 0;
  #openStreams: Set<string> | undefined;
  #batch: Batch | undefined;
  #presenceChanges: Draft[] | undefined;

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

  /** Returns whether this begins a batch. */
  push(entry: Entry): boolean {
    const { draft, stamp } = entry;
    if (stamp.offset > 0) {
      this.#epoch = stamp.epoch;
      this.#offset = stamp.offset + countOf(draft) - 1;
    } else if (draft.type.startsWith('presence.')) {
      (this.#presenceChanges ??= []).push(draft);
    }
    if (draft.stream !== undefined) {
      if (statusAfter(draft.type) === 'streaming') (this.#openStreams ??= new Set()).add(draft.stream.id);
      else this.#openStreams?.delete(draft.stream.id);
    }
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
    for (const subscription of this.subscriptions) subscription.take(batch);
    if (changes) for (const { owner } of this.subscriptions) owner.outlet.presenceChanged?.(changes);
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
  }
}
