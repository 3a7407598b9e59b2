import { RingcastError } from '../../core/errors.ts';
import { History } from '../../core/history/history.ts';
import { newEpoch, type Stamp } from '../../core/message-id.ts';
import {
  countOf,
  type Draft,
  draftOf,
  jsonBytes,
  type Position,
  SYSTEM_SENDER,
  unbundle,
} from '../../core/message.ts';
import type { Member } from '../../core/presence.ts';
import { shardOfProducer } from '../../core/streams/producer-key.ts';
import type { Bridge, Signal, TopicInfo, TopicLink, TopicListener } from '../bridge/bridge.ts';
import type { ToTopic } from '../messages.ts';
import type { Counters } from '../observer.ts';
import type { Reply } from '../reply.ts';
import { Audience } from './audience.ts';
import { ELSEWHERE, Roster } from './roster.ts';
import { type StreamsDeps, type StreamsTopic, TopicStreams } from './topic-streams.ts';

/** What an actor costs besides its history, as measured on the heap. */
const ACTOR_BYTES = 1400;
/** A topic outlives its last reader by this long, so that a quick reconnect finds the same epoch. */
const LINGER_MS = 120_000;

function ignore(): void {}

export interface TopicDeps extends StreamsDeps {
  readonly counters: Counters;
  readonly bridge: Pick<Bridge, 'link' | 'takesBundles' | 'forgetsHistory'>;
  /** The actors that need ticks. */
  readonly ticking: Set<TopicActor>;
}

/** One topic: its audience, its members and its history. A plain object, with no timer of its own. */
export class TopicActor implements TopicListener, StreamsTopic {
  readonly topic: string;
  readonly link: TopicLink;
  readonly audience = new Audience();
  /** Absent until the topic is first followed. */
  history: History | undefined;
  /** Earlier epochs that have the same messages as this one, each up to its offset. */
  priorEpochs: readonly Position[] | undefined;
  roster: Roster | undefined;
  streams: TopicStreams | undefined;
  /** Set by each message, and cleared by the search for history to drop. */
  recentlyUsed = false;
  readonly #deps: TopicDeps;
  #following = false;
  #syncs = 0;
  #lingerUntil = 0;
  #accountedBytes = 0;
  #overheadBytes = ACTOR_BYTES;

  constructor(deps: TopicDeps, topic: string) {
    this.#deps = deps;
    this.topic = topic;
    this.link = deps.bridge.link(topic, this);
  }

  get position(): Position {
    return { epoch: this.history?.epoch ?? '', offset: this.history?.offset ?? 0 };
  }

  get info(): TopicInfo {
    const { history } = this;
    return {
      topic: this.topic,
      subscribers: this.audience.readers,
      members: this.roster?.count ?? 0,
      messages: history?.entryCount ?? 0,
      epoch: history?.epoch ?? null,
      offset: history?.offset ?? 0,
      last_message_at: history?.timestamp || null,
    };
  }

  receive(from: number, message: ToTopic): void {
    switch (message.kind) {
      case 'publish':
        return this.#publish(message.draft, from, message.replyTo);
      case 'interest':
        return this.#changeAudience(() => this.audience.set(from, message));
      case 'join':
        return this.setMember(message.member, from);
      case 'leave':
        return this.#removeMember(message.clientId);
      case 'streamAlive':
        return this.streams?.alive(message.streamId);
      case 'producerLeft':
        return this.streams?.abandon((producer) => producer === message.producer);
      case 'orphans':
        return this.sync(() => this.#streams().endLost(message.streamIds));
      default:
        return message satisfies never;
    }
  }

  append(draft: Draft, done: Reply<Stamp>, isUnanswered = false): void {
    if (this.#deps.bridge.forgetsHistory) this.follow();
    if (draft.stream === undefined) this.link.append(draft, done);
    else this.#streams().append(draft, draft.stream, done, isUnanswered);
  }

  /** Calls back once `history` holds everything that has been acknowledged on any host. */
  sync(done: (error?: RingcastError) => void): void {
    this.#following = true;
    this.#syncs++;
    this.link.sync((error) => {
      this.#syncs--;
      done(error);
    });
  }

  follow(): void {
    if (!this.#following) this.sync(ignore);
  }

  setMember(member: Member, shard: number): void {
    this.#roster().set(member, shard);
    if (shard === ELSEWHERE) this.link.signal({ kind: 'update', member });
    else this.link.shareMember(member);
    this.keepTicking();
  }

  /** Forgets the readers, members and producers of a shard that has died. */
  shardLost(shard: number): void {
    this.#changeAudience(() => this.audience.remove(shard));
    for (const entry of [...(this.roster?.entries() ?? [])])
      if (entry.shard === shard) this.#removeMember(entry.member.client_id);
    this.streams?.abandon((producer) => shardOfProducer(producer, this.#deps.hostId) === shard);
  }

  /** The same place in this epoch, for a position in one that it continues. What followed that is lost. */
  carriedOver({ epoch, offset, partial }: Position): Position | undefined {
    const prior = this.priorEpochs?.find((each) => each.epoch === epoch);
    if (prior === undefined) return undefined;
    const isKept = (partial?.[1] ?? offset) <= prior.offset;
    const place = isKept ? { offset, partial } : { offset: Math.min(partial?.[0] ?? offset, prior.offset) };
    return { epoch: this.history!.epoch, ...place };
  }

  restart(epoch: string, priorEpochs?: readonly Position[]): void {
    const before = this.history && this.position;
    this.history = new History(this.topic, epoch, this.#deps.limits);
    this.priorEpochs = priorEpochs?.length ? priorEpochs : undefined;
    this.account();
    if (before) this.#reportGap(this.carriedOver(before));
  }

  skip(offset: number, timestamp: number, isNews: boolean): void {
    this.history!.skipTo(offset, timestamp);
    if (isNews) this.#reportGap();
  }

  restore(draft: Draft, stamp: Stamp): void {
    this.history!.append(draft, stamp);
    this.account();
    if (draft.stream !== undefined) this.#streams().restore(draft, draft.stream, stamp);
  }

  loaded(priorEpochs: readonly Position[], openings: readonly Draft[]): void {
    const { epoch, offset, timestamp } = this.history!;
    this.priorEpochs = priorEpochs.length > 0 ? priorEpochs : undefined;
    // Its readers are on their way back.
    this.#linger();
    this.account();
    for (const draft of openings) this.#streams().restore(draft, draft.stream!, { epoch, offset, timestamp });
  }

  openStreams(whole: readonly string[], orphaned: readonly string[]): void {
    this.streams?.reconcile(whole, orphaned);
  }

  isStreaming(streamId: string): boolean {
    return this.history?.stream(streamId)?.status === 'streaming';
  }

  entry(draft: Draft, stamp: Stamp): void {
    if (stamp.offset > 0) {
      this.history!.append(draft, stamp);
      this.recentlyUsed = true;
      this.account();
    }
    this.audience.send(this.#deps.mailbox, { kind: 'deliver', draft, stamp });
    if (draft.stream !== undefined) this.#streams().observe(draft, draft.stream);
  }

  memberElsewhere(member: Member): void {
    // One that is held here too was shared by this shard's predecessor.
    if (this.#holds(member.client_id)) return;
    this.#roster().set(member, ELSEWHERE);
    this.keepTicking();
  }

  memberLeftElsewhere(clientId: string): void {
    if (!this.#holds(clientId)) this.#removeMember(clientId);
  }

  signal(signal: Signal): void {
    if (signal.kind !== 'update') return this.streams?.hear(signal);
    const { member } = signal;
    if (this.#holds(member.client_id)) this.setMember(member, this.roster!.entry(member.client_id)!.shard);
  }

  occupancy(occupied: boolean): void {
    this.#deps.observer.occupancy?.(this.topic, occupied);
  }

  keepTicking(): void {
    this.#deps.ticking.add(this);
  }

  /** Returns whether it needs further ticks. */
  tick(now: number): boolean {
    this.roster?.tick(now);
    this.streams?.tick(now);
    return (this.roster?.isStale ?? false) || (this.streams?.needsTicks ?? false);
  }

  /** Drops what has expired, or under pressure half of what may go. Returns whether nothing is left to live for. */
  tidy(now: number, mode: 'expire' | 'shed'): boolean {
    if (mode === 'shed') this.history?.shed();
    else this.history?.expire(now);
    this.account();
    if (this.#syncs > 0 || this.audience.named > 0 || this.audience.awaitsAnswer || this.streams?.isBusy)
      return false;
    // A wildcard reader learns of the topic's next message only through an announcement.
    if (!this.audience.isEmpty && (!this.link.willBeAnnounced || this.roster?.count)) return false;
    const keepsHistory = this.#deps.bridge.forgetsHistory && this.history?.entryCount;
    if (this.#following && this.audience.isEmpty && !keepsHistory) {
      this.#following = false;
      this.link.unfollow();
    }
    return (this.history?.entryCount ?? 0) === 0 && (mode === 'shed' || now >= this.#lingerUntil);
  }

  retire(): void {
    this.audience.send(this.#deps.mailbox, { kind: 'retired', topic: this.topic });
    this.link.close();
    this.#deps.budget.add(-this.#accountedBytes);
  }

  /** Brings the server's history budget up to date with this topic's size. */
  account(): void {
    const sizeBytes = this.#overheadBytes + (this.history?.sizeBytes ?? 0);
    if (sizeBytes === this.#accountedBytes) return;
    this.#deps.budget.add(sizeBytes - this.#accountedBytes);
    this.#accountedBytes = sizeBytes;
  }

  #publish(draft: Draft, from: number, replyTo: number): void {
    const { mailbox, counters, bridge } = this.#deps;
    if (draft.ends !== undefined && (!bridge.takesBundles || this.#mayOverflowStream(draft))) {
      for (const one of unbundle(draft)) this.#publish(one, from, replyTo);
      return;
    }
    const done: Reply<Stamp> = (result) => {
      if (result instanceof RingcastError) {
        for (let left = countOf(draft); left > 0; left--) mailbox.refuse(from, replyTo, result);
        return;
      }
      counters.published += countOf(draft);
      if (replyTo > 0) mailbox.send(from, { kind: 'receipt', replyTo, stamp: result });
    };
    this.append(draft, done, replyTo < 0);
  }

  /** Most of a bundle is not text, so near the limit its deltas are weighed one by one. */
  #mayOverflowStream({ stream, data }: Draft): boolean {
    if (stream === undefined) return false;
    return (
      (this.history?.stream(stream.id)?.contentBytes ?? 0) + data.length > this.#deps.limits.streamMaxBytes
    );
  }

  #changeAudience(change: () => void): void {
    const before = this.audience.named;
    change();
    const { named, isEmpty } = this.audience;
    if (!isEmpty) this.follow();
    if (named === before) return;
    this.link.setReaders(named);
    this.#linger();
    // An actor that has readers is their cost, not history's.
    this.#overheadBytes = named > 0 ? 0 : ACTOR_BYTES;
    this.account();
  }

  #linger(): void {
    this.#lingerUntil = this.#deps.runtime.now() + Math.min(LINGER_MS, this.#deps.limits.historyMaxAgeMs);
  }

  #removeMember(clientId: string): void {
    if (this.#holds(clientId)) this.link.withdrawMember(clientId);
    this.roster?.remove(clientId);
    this.keepTicking();
  }

  #holds(clientId: string): boolean {
    return (this.roster?.entry(clientId)?.shard ?? ELSEWHERE) !== ELSEWHERE;
  }

  #reportGap(position = this.position): void {
    this.audience.send(this.#deps.mailbox, { kind: 'gap', topic: this.topic, position });
  }

  #streams(): TopicStreams {
    return (this.streams ??= new TopicStreams(this.#deps, this));
  }

  #roster(): Roster {
    const { mailbox, runtime, limits } = this.#deps;
    return (this.roster ??= new Roster(this.topic, limits.presenceMaxMembers, {
      announce: (type, data) => {
        const stamp = { epoch: newEpoch(runtime.random), offset: 0, timestamp: runtime.now() };
        this.entry(draftOf(this.topic, type, jsonBytes(data), SYSTEM_SENDER), stamp);
      },
      seen: (member) => this.link.memberSeen(member),
      snapshot: (snapshot) => this.audience.send(mailbox, { kind: 'snapshot', snapshot }),
    }));
  }
}
