import type { Signal, TopicListener } from '../../actors/bridge/bridge.ts';
import type { Stamp } from '../../core/message-id.ts';
import type { Member } from '../../core/presence.ts';
import { draftIn, type Frame, headIn, type ParsedHead } from '../codec.ts';
import { FRAME } from '../format.ts';
import { MembersElsewhere } from './members-elsewhere.ts';
import type { TopicReading } from './topic-reading.ts';

/** Hands a topic's listener each entry once and in order, from frames as they are published and from readings. */
export class Replica implements Stamp {
  /** Of the last entry handed over. Empty before the first reading. */
  epoch = '';
  offset = 0;
  timestamp = 0;
  /** The topic has not been announced since this time. */
  activeAt = 0;
  /** An earlier life of the topic, with messages up to this time, has gone. */
  lostAt = 0;
  /** Whether any stream has been open since the last reading. */
  hasHadStreams = false;
  readonly #topic: string;
  readonly #holder: string;
  readonly #listener: TopicListener;
  #members: MembersElsewhere | undefined;
  /** What was published up to this tick is part of the last reading. */
  #readTick = 0;
  #transientTick = 0;
  #lastHead: ParsedHead | undefined;
  #transientCount = 0;

  constructor(topic: string, holder: string, listener: TopicListener) {
    this.#topic = topic;
    this.#holder = holder;
    this.#listener = listener;
  }

  /** Returns false, and does nothing, if only a reading can show what came before the frame. */
  take(frame: Frame): boolean {
    if (frame.timestamp > this.activeAt) this.activeAt = frame.timestamp;
    const isRead = frame.tick <= this.#readTick;
    if (frame.kind === FRAME.entry) {
      if (isRead) return true;
      if (frame.epoch !== this.epoch || frame.offset !== this.offset + 1) return false;
      this.#enter(frame, true);
    } else if (frame.kind === FRAME.changed) {
      return isRead;
    } else if (frame.kind === FRAME.transient) {
      this.#pass(frame);
    } else if (frame.head !== this.#holder && (!isRead || frame.kind === FRAME.signal)) {
      this.#hear(frame);
    }
    return true;
  }

  /**
   * On a first reading, only what is later than `owedAfter` is news to anybody; the rest just becomes
   * history. `heard` is what was published while the reading was under way.
   */
  adopt(reading: TopicReading, owedAfter: number, heard: readonly Frame[]): void {
    const isFirst = this.epoch === '';
    const knownOffset = reading.epoch === this.epoch ? this.offset : this.#restart(reading);
    const isNews = (stamp: Omit<Stamp, 'epoch'>): boolean =>
      isFirst ? stamp.timestamp > owedAfter : stamp.offset > knownOffset;
    if (isFirst && reading.lostAt > owedAfter) this.#reportLoss();

    const kept = reading.transients.filter(({ timestamp }) => timestamp > owedAfter);
    const transients = [
      ...kept,
      ...heard.filter(({ kind, tick }) => kind === FRAME.transient && tick <= reading.tick),
    ];
    // The sort is stable, so a transient message follows the entry whose offset it has.
    for (const frame of [...reading.entries, ...transients].sort(
      (one, other) => one.offset + one.count - other.offset - other.count,
    )) {
      if (frame.kind === FRAME.transient) {
        this.#pass(frame);
      } else {
        this.#skipTo(frame.offset - 1, frame.timestamp, reading, isNews);
        this.#enter(frame, isNews(frame));
      }
    }
    this.#skipTo(reading.offset, reading.timestamp, reading, isNews);
    // Transient messages are in no log, so those that were missed can only be reported.
    const missedTransients = isFirst
      ? reading.transientAt > Math.max(owedAfter, ...transients.slice(-1).map(({ timestamp }) => timestamp))
      : reading.transientCount > this.#transientCount;
    if (missedTransients) this.#reportLoss();
    this.#transientCount = reading.transientCount;
    this.#settleAt(reading);
  }

  forgetMembers(): void {
    this.#members?.replace(new Map());
  }

  #reportLoss(): void {
    this.#listener.skip(0, -1, true);
  }

  #settleAt(reading: TopicReading): void {
    this.timestamp = reading.timestamp;
    this.lostAt = reading.lostAt;
    this.#readTick = reading.tick;
    this.hasHadStreams = reading.wholeStreams.length > 0;
    this.activeAt = Math.max(this.activeAt, reading.announcedAt, reading.timestamp);
    if (reading.members.size > 0 || this.#members) this.#elsewhere().replace(reading.members);
    this.#listener.openStreams(reading.wholeStreams, reading.orphanedStreams);
  }

  /** Returns the offset up to which the listener has seen the new epoch's messages, under the old one. */
  #restart({ epoch, priorEpochs }: TopicReading): number {
    const known = Math.min(this.offset, priorEpochs.find((prior) => prior.epoch === this.epoch)?.offset ?? 0);
    [this.epoch, this.offset] = [epoch, 0];
    this.#listener.restart(epoch, priorEpochs);
    return known;
  }

  #skipTo(
    offset: number,
    latestAt: number,
    { dropped }: TopicReading,
    isNews: (stamp: Omit<Stamp, 'epoch'>) => boolean,
  ): void {
    if (offset <= this.offset) return;
    const timestamp = offset <= dropped.offset ? Math.min(dropped.timestamp, latestAt) : latestAt;
    this.offset = offset;
    this.#listener.skip(offset, timestamp, isNews({ offset, timestamp }));
  }

  #enter(frame: Frame, isNews: boolean): void {
    const { offset, timestamp } = frame;
    const draft = draftIn(this.#topic, frame, (this.#lastHead = headIn(frame, this.#lastHead)), false);
    const stamp = { epoch: this.epoch, offset, timestamp };
    this.offset = offset + frame.count - 1;
    this.timestamp = timestamp;
    if (draft.stream !== undefined) this.hasHadStreams = true;
    if (isNews) this.#listener.entry(draft, stamp);
    else this.#listener.restore(draft, stamp);
  }

  #pass(frame: Frame): void {
    if (frame.tick <= this.#transientTick) return;
    this.#transientTick = frame.tick;
    this.#transientCount++;
    this.#listener.entry(draftIn(this.#topic, frame, headIn(frame, undefined), true), {
      epoch: frame.epoch,
      offset: 0,
      timestamp: frame.timestamp,
    });
  }

  #hear({ kind, head: holder, body }: Frame): void {
    if (kind === FRAME.signal) this.#listener.signal(JSON.parse(String(body)) as Signal);
    else if (kind === FRAME.left) this.#elsewhere().remove(holder, String(body));
    else this.#elsewhere().set(holder, JSON.parse(String(body)) as Member);
  }

  #elsewhere(): MembersElsewhere {
    return (this.#members ??= new MembersElsewhere(this.#listener));
  }
}
