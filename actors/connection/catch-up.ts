import { RingcastError } from '../../core/errors.ts';
import type { Start } from '../../core/history/replay.ts';
import { type Limits, replayBytesFor } from '../../core/limits/limits.ts';
import { ifUser } from '../../core/limits/shares.ts';
import type { Message, Position } from '../../core/message.ts';
import { type PresenceSnapshot, snapshotBytesOf } from '../../core/presence.ts';
import { isWildcard } from '../../core/topic.ts';
import type { Reader } from '../admission-control.ts';
import { eachInTurns } from '../in-turns.ts';
import type { Glimpse, TopicView } from '../messages.ts';
import { type AccessDeps, askEachTopic, readableTopics } from '../readable-topics.ts';
import { promised } from '../reply.ts';
import { WORK_MS } from '../turns.ts';
import type { Feeds } from './feeds.ts';
import type { Selectors } from './selectors.ts';
import type { Subscription } from './subscription.ts';

/** What a subscriber has already. */
export interface Resumption {
  readonly since?: number | undefined;
  readonly resume?: ReadonlyMap<string, Position> | undefined;
  readonly resumeSince?: number | undefined;
  /** With `resumeSince` and no positions: the time of the latest message that it has. */
  readonly seenUntil?: number | undefined;
  /** It may have more than `resume` says, up to this time. */
  readonly aheadUntil?: number | undefined;
}

export interface CatchUpDeps extends AccessDeps {
  readonly feeds: Feeds;
  readonly limits: Limits;
}

/** The connection that catches up. */
export interface CatchUpOwner {
  readonly connection: Reader;
  readonly selectors: Selectors;
  find(topic: string): Subscription | undefined;
  ensure(topic: string): Subscription | undefined;
}

/**
 * One round of attaching a connection to topics. Each subscription is held from the moment its topic
 * answers until `release`, so that the replay can be sent first and nothing falls between the two.
 */
export class CatchUp {
  readonly positions = new Map<string, Position>();
  /** The names for which this round decides where reading begins. */
  readonly starts = new Set<string>();
  readonly gaps = new Set<string>();
  /** What was seen meanwhile of topics with no message. It follows their snapshots. */
  readonly glimpses = new Map<string, Glimpse[]>();
  /** Access to some topic could not be decided, and should be asked about again. */
  undecided = false;
  sizeBytes = 0;
  readonly #deps: CatchUpDeps;
  readonly #owner: CatchUpOwner;
  readonly #from: Resumption;
  readonly #messages: Message[] = [];
  readonly #snapshots: PresenceSnapshot[] = [];
  readonly #held = new Set<Subscription>();
  readonly #attached = new Map<string, Subscription>();
  readonly #quiet = new Set<string>();
  readonly #maxBytes: number;

  constructor(deps: CatchUpDeps, owner: CatchUpOwner, from: Resumption) {
    this.#deps = deps;
    this.#owner = owner;
    this.#from = from;
    this.#maxBytes = replayBytesFor(deps.limits, owner.connection.tenant);
  }

  /** Oldest first. The sort is stable, so each topic keeps its order. */
  get history(): Message[] {
    return this.#messages
      .filter(({ topic }) => !this.isRevoked(topic))
      .sort((one, other) => one.timestamp - other.timestamp);
  }

  /** Each is judged when it is taken. */
  *snapshots(): Generator<PresenceSnapshot> {
    for (const snapshot of this.#snapshots) {
      const { topic } = snapshot;
      const { identity } = this.#owner.connection;
      const verdict = !this.#quiet.has(topic) || this.#deps.access.allows(identity, 'subscribe', topic);
      // Nobody waits for it, and a rejection that is not handled would end the shard.
      if (typeof verdict !== 'boolean') verdict.catch(() => {});
      if (verdict !== false && !this.isRevoked(topic)) yield snapshot;
    }
  }

  /** A replay may wait long for a slow reader, and the rules may change meanwhile. */
  isRevoked(topic: string): boolean {
    return this.#attached.get(topic)?.isRevoked ?? false;
  }

  /** With `only: 'missing'`, topics that the connection reads already are left alone. */
  async run(names: readonly string[], only: 'all' | 'missing'): Promise<void> {
    const { admission, feeds, turns, limits } = this.#deps;
    const { connection } = this.#owner;
    const topics = new Set(names.filter((name) => !isWildcard(name)));
    for (const pattern of names.filter(isWildcard))
      for (const topic of await this.#discover(pattern)) topics.add(topic);
    const wanted = [...topics].filter((topic) => only === 'all' || this.#isMissing(topic));
    const attach = (made?: () => void): Promise<void> =>
      askEachTopic(turns, connection.tenant, wanted, (topic) => this.#attach(topic, made));
    await turns.replaying(connection.tenant, async () => {
      const newCount = wanted.filter((topic) => this.#owner.find(topic) === undefined).length;
      await (admission?.attaching(connection, feeds, newCount, attach) ?? attach());
      if (only === 'all' && this.#quiet.size > 0)
        await askEachTopic(turns, connection.tenant, [...this.#quiet], (topic) => this.#look(topic));
    });

    if (this.#from.resumeSince !== undefined) return;
    // Without a watermark there is no telling whether a topic that has gone had more for this reader.
    const asked = new Set(names);
    for (const topic of this.#from.resume?.keys() ?? []) {
      if (topics.has(topic) || topic.length > limits.maxTopicLength) continue;
      const turn = turns.take(connection.tenant, WORK_MS.topic(topic));
      if (turn) await turn;
      if (this.#owner.selectors.wildcardsFor(topic).some((name) => asked.has(name))) this.gaps.add(topic);
    }
  }

  hold(subscription: Subscription): void {
    if (this.#held.has(subscription)) return;
    this.#held.add(subscription);
    subscription.hold();
  }

  release(): void {
    for (const subscription of this.#held) subscription.unhold();
    this.#held.clear();
  }

  #isMissing(topic: string): boolean {
    const subscription = this.#owner.find(topic);
    return subscription === undefined || this.#held.has(subscription);
  }

  async #discover(pattern: string): Promise<string[]> {
    const { identity } = this.#owner.connection;
    if (!this.#owner.selectors.get(pattern)) return [];
    const query = { pattern, since: this.#watermark ?? this.#wildcardSince, watch: true };
    // The search may have been sent after the wildcard's `unwatch`.
    const found = await readableTopics(this.#deps, identity, query).finally(() =>
      this.#deps.feeds.release(pattern),
    );
    for (const topic of found.quiet) this.#quiet.add(topic);
    for (const topic of found.lost) this.gaps.add(topic);
    if (found.uncertain || found.undecided) this.gaps.add(pattern);
    this.undecided ||= found.undecided;
    return found.topics;
  }

  async #attach(topic: string, made?: () => void): Promise<void> {
    const { feeds, mailbox } = this.#deps;
    await mailbox.room(mailbox.homeOf(topic));
    if (this.#owner.find(topic) === undefined) made?.();
    const subscription = this.#owner.ensure(topic);
    if (subscription === undefined) return;
    const request = {
      start: this.#start(topic),
      merge: subscription.merge,
      maxBytes: this.#maxBytes - this.sizeBytes,
    } as const;
    const view = await promised<TopicView | undefined>((done) =>
      feeds.read(subscription, request, (answer) => {
        if (answer instanceof RingcastError) return done(answer);
        if (this.#owner.find(topic) !== subscription) return done(undefined);
        this.#accept(subscription);
        done(answer);
      }),
    );
    if (view === undefined) return;
    const isFiltered = subscription.isFiltered && view.messages.length > 0;
    this.#keep(subscription, view, isFiltered ? await this.#wanted(subscription, view) : view.messages);
  }

  async #wanted(subscription: Subscription, { messages }: TopicView): Promise<Message[]> {
    const { connection } = this.#owner;
    const wanted: Message[] = [];
    await eachInTurns(this.#deps, connection.tenant, messages, (message) => {
      if (!connection.isClosed && subscription.wants(message)) wanted.push(message);
    });
    return wanted;
  }

  /** Fetches the members of a topic that has had no message, and so gets no subscription. */
  async #look(topic: string): Promise<void> {
    const { mailbox, limits } = this.#deps;
    const { tenant, isClosed } = this.#owner.connection;
    if (isClosed || this.#owner.find(topic)) return;
    const query = { ask: 'members', topic, limit: limits.presenceMaxMembers, by: ifUser(tenant) } as const;
    await promised<undefined>((done) =>
      mailbox.request(mailbox.homeOf(topic), query, (snapshot) => {
        if (snapshot instanceof RingcastError) return done(snapshot);
        const { count, members } = snapshot;
        this.glimpses.delete(topic);
        if (count > 0) this.#addSnapshot({ topic, count, members: count > members.length ? [] : members });
        done(undefined);
      }),
    );
  }

  /** Past the size of a replay, members are reported as a crowd's are. */
  #addSnapshot(snapshot: PresenceSnapshot): void {
    const sizeBytes = snapshotBytesOf(snapshot);
    const fits = this.sizeBytes + sizeBytes <= this.#maxBytes;
    if (fits) this.sizeBytes += sizeBytes;
    this.#snapshots.push(fits ? snapshot : { ...snapshot, members: [] });
  }

  #start(topic: string): Start {
    const { resume, aheadUntil, seenUntil, since } = this.#from;
    const watermark = this.#watermark;
    const position = resume?.get(topic);
    if (position) return { kind: 'position', position, seenUntil: aheadUntil };
    if (watermark !== undefined) return { kind: 'watermark', timestamp: watermark, seenUntil };
    const timestamp = this.#owner.selectors.get(topic) ? since : this.#wildcardSince;
    return timestamp === undefined ? { kind: 'live' } : { kind: 'since', timestamp };
  }

  /** Never 0, which as a time asks only for whatever is kept: a reader that resumes is owed everything. */
  get #watermark(): number | undefined {
    const { resumeSince } = this.#from;
    return resumeSince === undefined ? undefined : Math.max(1, resumeSince);
  }

  /** `positions` names every topic that a wildcard matches, so one that `resume` lacks is new, and all owed. */
  get #wildcardSince(): number | undefined {
    return this.#from.since ?? (this.#from.resume && 0);
  }

  #accept(subscription: Subscription): void {
    const { topic } = subscription.feed;
    // What a topic that appeared during this round has gathered is covered by the view.
    if (this.#held.has(subscription)) subscription.discardHeld();
    else subscription.release();
    this.hold(subscription);
    this.#attached.set(topic, subscription);
    this.glimpses.delete(topic);
    subscription.live = true;
  }

  #keep(subscription: Subscription, view: TopicView, messages: readonly Message[]): void {
    const { access } = this.#deps;
    const { topic } = subscription.feed;
    const sizeBytes = messages.reduce((total, { bytes }) => total + bytes.length, 0);
    const fits = this.sizeBytes + sizeBytes <= this.#maxBytes;
    if (fits) {
      for (const message of messages) this.#messages.push(message);
      this.sizeBytes += sizeBytes;
    }
    // For a topic that only a wildcard yields, the search has said what is uncertain.
    if (view.gap || view.hasMore || !fits || (view.uncertain && subscription.named)) this.gaps.add(topic);
    this.positions.set(topic, view.position);
    if (subscription.named ? access.hasPresence(topic) : view.presence.count > 0)
      this.#addSnapshot(view.presence);
  }
}
