import type { Message, Position } from '../../core/message.ts';
import { statusAfter } from '../../core/streams/events.ts';
import type { TopicView } from '../messages.ts';
import type { Notice } from './outlet.ts';
import type { Subscription } from './subscription.ts';

/** A topic as one shard's connections read it. It gathers a batch, and hands that to each of them. */
export class Feed {
  readonly topic: string;
  readonly home: number;
  readonly subscriptions = new Set<Subscription>();
  named = 0;
  /** The topic's shard has died, and what was missed is yet to be fetched. */
  recovering = false;
  #epoch = '';
  #offset = 0;
  #openStreams: Set<string> | undefined;
  #batch: Message[] | undefined;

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
  push(message: Message): boolean {
    if (message.offset > 0) this.moveTo(message);
    if (message.streamId !== undefined) {
      if (statusAfter(message.type) === 'streaming') (this.#openStreams ??= new Set()).add(message.streamId);
      else this.#openStreams?.delete(message.streamId);
    }
    if (this.#batch === undefined) this.#batch = [message];
    else this.#batch.push(message);
    return this.#batch.length === 1;
  }

  /** Returns the batch that it handed out. */
  distribute(): readonly Message[] | undefined {
    const batch = this.#batch;
    if (batch === undefined) return undefined;
    this.#batch = undefined;
    for (const subscription of this.subscriptions) subscription.take(batch);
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
