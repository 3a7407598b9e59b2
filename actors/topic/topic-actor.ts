import { encodeMessage } from '../../core/envelope.ts';
import { RingcastError } from '../../core/errors.ts';
import { History } from '../../core/history/history.ts';
import { isUser, type Tenant } from '../../core/limits/shares.ts';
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
import type { PatternIndex } from '../../core/pattern-index.ts';
import type { Member } from '../../core/presence.ts';
import { statusAfter } from '../../core/streams/events.ts';
import { MAX_STOP_BYTES, takesFromUser } from '../../core/streams/fence.ts';
import type { Loss } from '../../core/streams/loss.ts';
import { shardOfProducer } from '../../core/streams/producer-key.ts';
import type { Bridge, Signal, TopicInfo, TopicLink, TopicListener } from '../bridge/bridge.ts';
import type { Glimpse, ToTopic } from '../messages.ts';
import type { Counters } from '../observer.ts';
import type { Reply } from '../reply.ts';
import { Audience } from './audience.ts';
import { ELSEWHERE, Roster } from './roster.ts';
import { TopicAccount } from './topic-account.ts';
import type { TopicShares } from './topic-shares.ts';
import { type StreamsDeps, type StreamsTopic, TopicStreams } from './topic-streams.ts';

/** What an actor costs besides its history, as measured on the heap. */
export const ACTOR_BYTES = 1600;
/** A topic outlives its last reader by this long, so that a quick reconnect finds the same epoch. */
const LINGER_MS = 120_000;

function ignore(): void {}

export interface TopicDeps extends StreamsDeps {
  readonly counters: Counters;
  readonly bridge: Pick<Bridge, 'link' | 'takesBundles' | 'forgetsHistory'>;
  readonly shares: TopicShares<TopicActor>;
  /** The shards that hold each wildcard. */
  readonly watchers: PatternIndex<number>;
  /** The actors that need ticks, and how many each may go without. */
  readonly ticking: Map<TopicActor, number>;
}

/** One topic: its audience, its members and its history. A plain object, with no timer of its own. */
export class TopicActor implements TopicListener, StreamsTopic {
  readonly topic: string;
  readonly link: TopicLink;
  readonly audience = new Audience();
  readonly account: TopicAccount<TopicActor>;
  /** Whether it has had a message. Until then wildcards do not find it, and it is no part of history's budget. */
  isListed = false;
  /** Those not yet answered. The topic stays followed for them, or the bridge might never call back. */
  questions = 0;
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
    this.account = new TopicAccount<TopicActor>(deps.shares, this);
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
        if (message.by !== undefined) this.askedBy(message.by);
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
    if (isUser(draft.sender)) {
      const refusal = this.#isPlain(draft) ? this.account.historyRefusal(draft.sender) : undefined;
      if (refusal) return done(refusal);
      // What a user keeps in Redis is known only to a host that follows the topic.
      this.follow();
    }
    if (!this.isListed) this.#list(draft);
    if (this.#deps.bridge.forgetsHistory) this.follow();
    if (draft.stream === undefined) this.link.append(draft, done);
    else this.#streams().append(draft, draft.stream, done, isUnanswered);
  }

  lose(loss: Loss, done: () => void): void {
    this.askedBy(loss.sender);
    this.#streams().losses.lose(loss, done);
  }

  askedBy(tenant: Tenant): void {
    if (!this.isListed) this.account.askedBy(tenant);
  }

  /** Charges a stream to the user who causes it, or returns why it may not open. */
  sponsor(streamId: string, tenant: Tenant): RingcastError | undefined {
    const refusal = this.account.openingRefusal(tenant);
    if (refusal === undefined) this.account.streamOpened(streamId, tenant, this.#deps.runtime.now());
    return refusal;
  }

  /** Calls back once `history` holds everything that has been acknowledged on any host. */
  sync(done: (error?: RingcastError) => void): void {
    this.#following = true;
    this.#syncs++;
    this.#charge();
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
    this.streams?.endStreak();
    this.history = new History(this.topic, epoch, this.#deps.limits);
    this.priorEpochs = priorEpochs?.length ? priorEpochs : undefined;
    this.#charge();
    if (before) this.#reportGap(this.carriedOver(before));
  }

  skip(offset: number, timestamp: number, isNews: boolean): void {
    this.streams?.endStreak();
    this.history!.skipTo(offset, timestamp);
    if (!this.isListed && (isNews || offset > 0)) this.#list();
    if (isNews) this.#reportGap();
  }

  restore(draft: Draft, stamp: Stamp): void {
    this.streams?.endStreak();
    if (!this.isListed) this.#list();
    this.history!.append(draft, stamp);
    this.account.wrote(draft, draft.data.length);
    this.#charge();
    if (draft.stream === undefined) return;
    this.#streams().restore(draft, draft.stream, stamp);
    this.#chargeStream(draft.stream.id, draft.sender);
  }

  loaded(priorEpochs: readonly Position[], openings: readonly Draft[]): void {
    const { epoch, offset, timestamp } = this.history!;
    this.priorEpochs = priorEpochs.length > 0 ? priorEpochs : undefined;
    // Its readers are on their way back.
    this.#linger();
    if (offset > 0 && !this.isListed) this.#list();
    this.#charge();
    // Between two charges: the vote goes by the topic's size, and decides who pays for it.
    this.account.inherit(this.history!.writers());
    this.#charge();
    for (const draft of openings) {
      this.#streams().restore(draft, draft.stream!, { epoch, offset, timestamp });
      this.#chargeStream(draft.stream!.id, draft.sender);
    }
  }

  openStreams(whole: readonly string[], orphaned: readonly string[]): void {
    this.streams?.reconcile(whole, orphaned);
  }

  isStreaming(streamId: string): boolean {
    return this.history?.stream(streamId)?.status === 'streaming';
  }

  entry(draft: Draft, stamp: Stamp): void {
    if (stamp.offset > 0) this.recentlyUsed = true;
    if (this.streams?.extend(draft, stamp))
      return this.audience.send(this.#deps.mailbox, { kind: 'deliver', draft, stamp });
    if (!this.isListed) this.#list(draft);
    if (stamp.offset > 0) {
      const log = draft.stream && this.history!.stream(draft.stream.id);
      // Or else the service's answer could be made to give way as that user's.
      if (log && takesFromUser(log.owner, draft)) this.account.streamEnded(log.id);
      this.history!.append(draft, stamp);
      this.account.wrote(draft, draft.data.length);
      this.#charge();
    }
    this.audience.send(this.#deps.mailbox, { kind: 'deliver', draft, stamp });
    if (draft.stream === undefined) return;
    const streams = this.#streams();
    const before = streams.count;
    streams.observe(draft, draft.stream);
    if (streams.count !== before) this.#chargeStream(draft.stream.id, draft.sender);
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
    if (signal.kind === 'loss') return this.#streams().losses.hear(signal.loss, signal.after);
    if (signal.kind !== 'update') return this.streams?.hear(signal);
    const { member } = signal;
    if (this.#holds(member.client_id)) this.setMember(member, this.roster!.entry(member.client_id)!.shard);
  }

  occupancy(occupied: boolean): void {
    this.#deps.observer.occupancy?.(this.topic, occupied);
  }

  keepTicking(): void {
    this.#deps.ticking.set(this, 0);
  }

  /** Returns how long it needs no other, unless it calls `keepTicking`. */
  tick(now: number): number {
    this.roster?.tick(now);
    this.streams?.tick(now);
    return this.roster?.isStale ? 0 : (this.streams?.restMs ?? Infinity);
  }

  /** Drops what has expired, or under pressure half of what may go. Returns whether nothing is left to live for. */
  tidy(now: number, mode: 'expire' | 'shed'): boolean {
    if (mode === 'shed') this.history?.shed();
    else this.history?.expire(now);
    this.#charge();
    if (this.account.expectsStreams((id) => this.isStreaming(id), now) || this.questions > 0) return false;
    if (this.#syncs > 0 || this.audience.named > 0 || this.audience.awaitsAnswer || this.streams?.isBusy)
      return false;
    // A wildcard reader learns of the topic's next message only through an announcement.
    const isWatched =
      !this.audience.isEmpty || (!this.isListed && this.#following && !this.#deps.watchers.isEmpty);
    if (isWatched && (!this.link.willBeAnnounced || this.roster?.count)) return false;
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
    this.account.close();
    this.#deps.budget.add(-this.#accountedBytes);
  }

  /** Brings the budget and the shares up to date with this topic's size. */
  #charge(): void {
    if (!this.isListed) return this.account.holdsNothing(this.#overheadBytes > 0);
    const sizeBytes = this.#overheadBytes + (this.history?.sizeBytes ?? 0);
    this.account.holdsHistory(sizeBytes);
    this.#deps.budget.add(sizeBytes - this.#accountedBytes);
    this.#accountedBytes = sizeBytes;
  }

  #chargeStream(id: string, sender: string): void {
    if (this.isStreaming(id)) this.account.streamOpened(id, sender, this.#deps.runtime.now());
    else this.account.streamEnded(id);
  }

  /** Whether it is an entry by itself. Streams have their own checks, but not for one that begins with its end. */
  #isPlain({ stream, type, data }: Draft): boolean {
    if (stream === undefined) return true;
    if (type === 'stream.cancelled' && data.length <= MAX_STOP_BYTES) return false;
    return statusAfter(type) !== 'streaming' && !this.isStreaming(stream.id);
  }

  /** Brings in the shards whose wildcards match, ahead of the first message. */
  #list(first?: Draft): void {
    const { watchers, mailbox } = this.#deps;
    this.isListed = true;
    if (first) this.account.tenant = first.sender;
    this.#charge();
    const shards = watchers.isEmpty ? [] : [...watchers.match(this.topic)];
    for (const shard of shards) this.audience.invite(shard);
    for (const shard of shards) mailbox.send(shard, { kind: 'appeared', topic: this.topic });
    if (shards.length > 0) this.follow();
  }

  /** Wildcard readers see who is in a topic that has had no message, without holding anything for it. */
  #show(glimpseOf: () => Glimpse): void {
    const { watchers, mailbox } = this.#deps;
    if (this.isListed || watchers.isEmpty) return;
    for (const shard of watchers.match(this.topic))
      mailbox.send(shard, { kind: 'glimpse', topic: this.topic, glimpse: glimpseOf() });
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
    if (named === before) return this.#charge();
    this.link.setReaders(named);
    this.#linger();
    // An actor that has readers is their cost, not history's.
    this.#overheadBytes = named > 0 ? 0 : ACTOR_BYTES;
    this.#charge();
  }

  #linger(): void {
    this.#lingerUntil = this.#deps.runtime.now() + Math.min(LINGER_MS, this.#deps.limits.historyMaxAgeMs);
  }

  #removeMember(clientId: string): void {
    if (this.#holds(clientId)) this.link.withdrawMember(clientId);
    this.roster?.remove(clientId);
    this.account.memberLeft(clientId);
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
        const draft = draftOf(this.topic, type, jsonBytes(data), SYSTEM_SENDER);
        this.audience.send(mailbox, { kind: 'deliver', draft, stamp });
        this.#show(() => encodeMessage(draft, stamp));
      },
      seen: (member) => this.link.memberSeen(member),
      snapshot: (snapshot) => {
        this.audience.send(mailbox, { kind: 'snapshot', snapshot });
        this.#show(() => snapshot);
      },
    }));
  }
}
