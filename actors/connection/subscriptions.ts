import type { Identity } from '../../core/access/identity.ts';
import { RingcastError } from '../../core/errors.ts';
import { type Filter, passesAny } from '../../core/filter.ts';
import { isUser, type Tenant } from '../../core/limits/shares.ts';
import type { Message, Position } from '../../core/message.ts';
import { newMember, snapshotBytesOf } from '../../core/presence.ts';
import { checkPattern, isWildcard } from '../../core/topic.ts';
import type { Reader } from '../admission-control.ts';
import type { Glimpse } from '../messages.ts';
import type { ShardObserver } from '../observer.ts';
import { forEachTopic, requireAccess } from '../readable-topics.ts';
import type { Runtime } from '../runtime.ts';
import { WORK_MS } from '../turns.ts';
import { CatchUp, type CatchUpDeps, type CatchUpOwner, type Resumption } from './catch-up.ts';
import type { Watcher } from './feeds.ts';
import type { Steps } from './outbox.ts';
import type { Notice, Outlet } from './outlet.ts';
import type { Subscription, SubscriptionOwner } from './subscription.ts';
import { costOf, type Selector, Selectors } from './selectors.ts';

const RESCAN_RETRY_MS = 2000;
/** So many names are checked, or left, between two chances for the turn to end. */
const NAMES_PER_STEP = 128;
const ENTRY_BYTES = 100;
const GLIMPSE_BYTES = 300;

export interface SubscribeRequest extends Resumption {
  readonly topics: readonly string[];
  readonly presence?: boolean | undefined;
  readonly filter?: Filter | undefined;
  /** Any value, 0 too, says that the reader keeps `partial` in its positions. */
  readonly throttleMs?: number | undefined;
}

export interface Subscribed {
  readonly topics: readonly string[];
  readonly history: readonly Message[];
  readonly positions: ReadonlyMap<string, Position>;
  readonly gaps: readonly string[];
  readonly watermark: number | undefined;
  /** The rules may change between the steps of a replay, whose rest must then leave the topic out. */
  readonly isRevoked: (topic: string) => boolean;
}

export interface SubscriptionsDeps extends CatchUpDeps {
  readonly observer: ShardObserver;
  /** See `Bridge.settledAt`. */
  readonly settledAt: (now: number) => number;
}

interface Subscriber extends Reader {
  readonly outlet: Outlet;
  notify(notice: Notice): void;
}

/** What one connection has asked for, and the concrete topics that it reads as a result. */
export class Subscriptions implements SubscriptionOwner, CatchUpOwner, Watcher {
  readonly #deps: SubscriptionsDeps;
  readonly outlet: Outlet;
  readonly connection: Subscriber;
  readonly selectors = new Selectors();
  readonly #byTopic = new Map<string, Subscription>();
  /** Rounds of catching up run one at a time. */
  #lastRound: Promise<unknown> | undefined;
  #round: CatchUp | undefined;
  /** Rounds and access checks under way, which may yet bring messages from before the shard's watermark. */
  #unsettled = 0;
  #rescanDue = false;
  #isRescanQueued = false;
  /** How often the rules or the token have changed. */
  #rechecks = 0;
  #watermark = 0;
  #bytesBesides = 0;

  constructor(deps: SubscriptionsDeps, connection: Subscriber) {
    this.connection = connection;
    this.#deps = deps;
    this.outlet = connection.outlet;
  }

  get runtime(): Runtime {
    return this.#deps.runtime;
  }

  get identity(): Identity {
    return this.connection.identity;
  }

  get count(): number {
    return this.#byTopic.size;
  }

  get tenant(): Tenant {
    return this.connection.tenant;
  }

  /** A time up to which the wildcards' messages have all been written. Absent without wildcards. */
  get watermark(): number | undefined {
    if (!this.selectors.hasWildcards) return undefined;
    const { watermark } = this.#deps.feeds;
    if (watermark > this.#watermark && this.#isCaughtUp()) this.#watermark = watermark;
    return this.#watermark;
  }

  find(topic: string): Subscription | undefined {
    return this.#byTopic.get(topic);
  }

  all(): Iterable<Subscription> {
    return this.#byTopic.values();
  }

  /** `present` writes the confirmation. It runs in its turn: after earlier output, and before later messages. */
  subscribe(
    request: SubscribeRequest,
    present: (subscribed: Subscribed) => Steps | undefined,
  ): Promise<void> {
    return this.#inRound(request, async (round) => {
      const names = [...new Set(request.topics)];
      const rechecks = this.#rechecks;
      await this.#check(names);
      if (this.connection.isClosed) return;
      const selectors = names.map((name) => selectorOf(name, request));
      this.#admit(selectors);
      const settledAt = this.#deps.settledAt(this.#deps.runtime.now());
      if (!this.selectors.hasWildcards)
        this.#watermark = Math.min(request.resumeSince ?? Infinity, settledAt);
      const earlier = names.map((name) => [name, this.selectors.get(name)] as const);
      for (const [name, selector] of earlier) if (selector === undefined) round.starts.add(name);
      this.#setSelectors(selectors.map((selector) => [selector.name, selector]));
      try {
        await round.run(names, 'all');
        await this.#confirmAccess(rechecks, names);
      } catch (error) {
        this.#dropUnattached();
        if (!this.connection.isClosed)
          this.#setSelectors(earlier.filter(([name]) => this.selectors.get(name)));
        throw error;
      }
      const { positions, gaps } = round;
      const watermark = names.some(isWildcard) ? Math.min(this.#watermark, settledAt) : undefined;
      const isRevoked = (topic: string): boolean => round.isRevoked(topic);
      const confirm = (): Steps | undefined =>
        present({ topics: names, history: round.history, positions, gaps: [...gaps], watermark, isRevoked });
      this.outlet.outbox.replay(
        () => this.#withSnapshots(round, confirm()),
        round.sizeBytes + waitingBytesOf(request, positions.size),
      );
      if (!this.connection.isClosed) this.#deps.observer.subscribed?.(this.connection, names);
    });
  }

  /** Charges what a transport keeps for subscriptions of its own, or throws. A negative size gives it back. */
  holdBesides(selectorBytes: number): void {
    if (this.connection.isClosed) return;
    const more = { topicCount: 0, selectorBytes, matchSteps: 0 };
    if (selectorBytes > 0) this.#deps.admission?.selecting(this.connection, this.#deps.feeds, more);
    this.#bytesBesides += selectorBytes;
    this.#account();
  }

  unsubscribe(names: readonly string[]): void {
    const known = [...new Set(names)].filter((name) => this.selectors.get(name));
    this.#setSelectors(known.map((name) => [name, undefined]));
    if (known.length > 0) this.#deps.observer.unsubscribed?.(this.connection, known);
  }

  /** As `unsubscribe`, in its user's turns if the names are many. */
  async unsubscribeInTurns(names: readonly string[]): Promise<void> {
    if (names.length <= NAMES_PER_STEP || !isUser(this.tenant)) return this.unsubscribe(names);
    // All at once, since each change to them has every topic matched against those that remain.
    this.unsubscribe(names.filter(isWildcard));
    const named = names.filter((name) => !isWildcard(name));
    for (let first = 0; first < named.length; first += NAMES_PER_STEP) {
      const some = named.slice(first, first + NAMES_PER_STEP);
      await this.#deps.turns.take(this.tenant, some.length * WORK_MS.verdict);
      this.unsubscribe(some);
    }
  }

  /** A connection that the server closes may have to make room at once. One whose client has gone need not. */
  close(isUrgent: boolean): void {
    const { names } = this.selectors;
    if (isUrgent || names.length <= NAMES_PER_STEP) return this.unsubscribe(names);
    // They must gather nothing while they wait.
    for (const subscription of this.all()) subscription.close(false);
    this.unsubscribeInTurns(names).catch((thrown) => this.#deps.observer.faulted?.(thrown));
  }

  /**
   * Asks the rules again, and resolves once what they no longer allow has ended. That waits for no round,
   * since a round may wait for the client. What a wildcard may now yield follows in one.
   */
  async recheck(): Promise<void> {
    this.#rechecks++;
    this.#unsettled++;
    await this.#endForbidden().finally(() => this.#unsettled--);
    if (!this.selectors.hasWildcards || this.#isRescanQueued) return;
    this.#isRescanQueued = true;
    this.#inBackground(this.#rescan({}));
  }

  rediscover(): void {
    this.#inBackground(this.#rescan({ resumeSince: this.#watermark }));
  }

  appeared(topic: string): void {
    const known = this.#byTopic.get(topic);
    if (known !== undefined) return void (known.live ||= this.#isOwed(topic));
    const verdict = this.#deps.access.allows(this.identity, 'subscribe', topic);
    const refusal =
      verdict === false ? undefined : this.#deps.admission?.growing(this.connection, this.#deps.feeds);
    if (refusal) this.connection.close(refusal);
    const subscription = verdict === false ? undefined : this.ensure(topic);
    if (subscription !== undefined) {
      subscription.live = true;
      if (this.#round && !this.#isOwed(topic)) this.#round.hold(subscription);
    }
    if (typeof verdict !== 'boolean') this.#inBackground(this.#awaitVerdict(subscription, verdict));
  }

  glimpsed(topic: string, glimpse: Glimpse): void {
    if (this.#byTopic.has(topic)) return;
    const waiting = this.#round?.glimpses;
    if (waiting === undefined) return this.#show(topic, glimpse);
    if (waiting.get(topic)?.push(glimpse) === undefined) waiting.set(topic, [glimpse]);
  }

  retired(subscription: Subscription): void {
    if (!subscription.live || subscription.named) return;
    if (!subscription.isHolding) this.#drop(subscription, 'ended');
    // It still has messages to hand over, so it stays; and so must hear of the topic's next life.
    else this.#deps.feeds.setNamed(subscription, false);
  }

  /** The subscription to a topic that the rules allow, made if need be. Absent if no selector covers it any more. */
  ensure(topic: string): Subscription | undefined {
    const selectors = this.selectors.for(topic);
    if (selectors.length === 0) return undefined;
    let subscription = this.#byTopic.get(topic);
    if (subscription === undefined) {
      const { maxMatchedTopics } = this.#deps.limits;
      if (this.#byTopic.size >= maxMatchedTopics) {
        this.connection.close(
          new RingcastError('subscription_limit', `A connection may read ${maxMatchedTopics} topics`),
        );
        return undefined;
      }
      this.#byTopic.set(topic, (subscription = this.#deps.feeds.add(topic, this)));
      this.#fit(subscription, selectors);
      this.#account();
    }
    return subscription;
  }

  async #check(names: readonly string[]): Promise<void> {
    await this.#deps.admission?.subscribing(this.connection);
    this.#deps.observer.subscribing?.(this.connection);
    const { maxTopicLength, maxSubscriptions } = this.#deps.limits;
    if (this.selectors.size + names.filter((name) => !this.selectors.get(name)).length > maxSubscriptions) {
      throw new RingcastError(
        'subscription_limit',
        `A connection may have ${maxSubscriptions} subscriptions`,
      );
    }
    for (const name of names) checkPattern(name, maxTopicLength);
    for (let first = 0; first < names.length; first += NAMES_PER_STEP) {
      const some = names.slice(first, first + NAMES_PER_STEP);
      const turn = this.#deps.turns.take(this.tenant, some.length * WORK_MS.verdict);
      if (turn) await turn;
      await this.#requireAccess(some);
    }
  }

  #requireAccess(names: readonly string[]): Promise<void> {
    const named = names.filter((name) => !isWildcard(name));
    return forEachTopic(named, (topic) => requireAccess(this.#deps, this.identity, 'subscribe', topic));
  }

  /** A round may have attached topics on the word of rules that have changed since. */
  async #confirmAccess(rechecks: number, names: readonly string[]): Promise<void> {
    for (let seen = rechecks; seen !== this.#rechecks;) {
      seen = this.#rechecks;
      await this.#requireAccess(names);
      await this.#endForbidden();
    }
  }

  async #endForbidden(): Promise<void> {
    const ended: string[] = [];
    await forEachTopic([...this.#byTopic.keys()], async (topic) => {
      const allowed = await Promise.resolve(
        this.#deps.access.allows(this.identity, 'subscribe', topic),
      ).catch(() => undefined);
      const subscription = this.#byTopic.get(topic);
      if (allowed || subscription === undefined) return;
      const { named } = subscription;
      if (named) ended.push(topic);
      this.#drop(subscription, 'revoked');
      // No answer is no refusal: the wildcard may yield the topic again, with a hole.
      if (allowed === undefined && !named) this.connection.notify({ kind: 'gap', topic });
    });
    this.unsubscribe(ended);
    const failure = { code: 'forbidden', message: 'This token may no longer read these topics' } as const;
    if (ended.length > 0) this.connection.notify({ kind: 'unsubscribed', topics: ended, failure });
  }

  #admit(selectors: readonly Selector[]): void {
    const more = { topicCount: 0, selectorBytes: 0, matchSteps: 0 };
    for (const selector of selectors) {
      const known = this.selectors.get(selector.name);
      const [cost, paid] = [costOf(selector), known && costOf(known)];
      more.selectorBytes += cost.selectorBytes - (paid?.selectorBytes ?? 0);
      more.matchSteps += cost.matchSteps - (paid?.matchSteps ?? 0);
    }
    this.#deps.admission?.selecting(this.connection, this.#deps.feeds, more);
  }

  #account(): void {
    const { selectorBytes, matchSteps } = this.selectors;
    this.#deps.admission?.holds(this.connection, {
      topicCount: this.#byTopic.size,
      selectorBytes: selectorBytes + (this.connection.isClosed ? 0 : this.#bytesBesides),
      matchSteps,
    });
  }

  #show(topic: string, glimpse: Glimpse): void {
    const { outlet } = this;
    const allows = (): boolean | Promise<boolean> =>
      this.#deps.access.allows(this.identity, 'subscribe', topic);
    const rechecks = this.#rechecks;
    const write = (): void => {
      if (rechecks !== this.#rechecks) return this.#show(topic, glimpse);
      const selectors = this.selectors.for(topic);
      if (!('bytes' in glimpse))
        return void (selectors[0] && outlet.notify({ kind: 'presence', snapshot: glimpse }));
      const filters = selectors.map(({ filter }) => filter ?? {});
      if (passesAny(filters, glimpse)) outlet.message(glimpse);
    };
    const sizeBytes = GLIMPSE_BYTES + ('bytes' in glimpse ? glimpse.bytes.length : snapshotBytesOf(glimpse));
    const send = (allowed: boolean): void => void (allowed && outlet.outbox.inTurn(write, sizeBytes));
    const startedAt = outlet.outbox.meter();
    const verdict = allows();
    if (typeof verdict === 'boolean') send(verdict);
    else this.#inBackground(verdict.then(send, () => this.connection.notify({ kind: 'gap', topic })));
    outlet.outbox.meter(startedAt);
  }

  /** Nobody waits for it, so its fault would otherwise be the shard's. */
  #inBackground(work: Promise<void>): void {
    work.catch((thrown) => this.outlet.outbox.fail(thrown));
  }

  #inRound(from: Resumption, task: (round: CatchUp) => Promise<void>): Promise<void> {
    const run = async (): Promise<void> => {
      // One replay at a time: the next is not fetched until the reader has taken the last.
      const replayed = this.outlet.outbox.replayed();
      if (replayed) await replayed;
      const round = (this.#round = new CatchUp(this.#deps, this, from));
      try {
        await task(round);
        if (round.undecided) this.#rescanLater();
      } finally {
        this.#round = undefined;
        for (const [topic, glimpses] of round.glimpses) for (const each of glimpses) this.#show(topic, each);
        round.release();
        this.#unsettled--;
        if (this.#lastRound === result) this.#lastRound = undefined;
      }
    };
    this.#unsettled++;
    const result: Promise<void> = (this.#lastRound ?? Promise.resolve()).then(run, run);
    return (this.#lastRound = result);
  }

  /** Attaches the topics that the wildcards should yield and do not. What they missed goes as live messages. */
  #rescan(from: Resumption): Promise<void> {
    return this.#inRound(from, async (round) => {
      const patterns = this.selectors.names.filter(isWildcard);
      const rechecks = this.#rechecks;
      if (from.resumeSince === undefined) this.#isRescanQueued = false;
      if (from.resumeSince !== undefined) for (const pattern of patterns) round.starts.add(pattern);
      await round.run(patterns, 'missing').catch(() => {
        for (const pattern of patterns) round.gaps.add(pattern);
        this.#dropUnattached();
        round.undecided = true;
      });
      await this.#confirmAccess(rechecks, []);
      this.outlet.outbox.replay(() => this.#withSnapshots(round, this.#asLive(round)), round.sizeBytes);
    });
  }

  *#asLive(round: CatchUp): Steps {
    for (const topic of round.gaps) this.outlet.notify({ kind: 'gap', topic });
    for (const message of round.history)
      if (!round.isRevoked(message.topic)) yield this.outlet.message(message);
  }

  *#withSnapshots(round: CatchUp, steps: Steps | undefined): Steps {
    yield* steps ?? [];
    for (const snapshot of round.snapshots()) yield this.outlet.notify({ kind: 'presence', snapshot });
  }

  /** The watermark stands still meanwhile, so the retry replays whatever history still has. */
  #rescanLater(): void {
    if (this.#rescanDue) return;
    this.#rescanDue = true;
    this.#deps.runtime.after(RESCAN_RETRY_MS, () => {
      this.#rescanDue = false;
      if (this.selectors.hasWildcards) this.rediscover();
    });
  }

  async #awaitVerdict(subscription: Subscription | undefined, verdict: Promise<boolean>): Promise<void> {
    subscription?.hold();
    this.#unsettled++;
    const allowed = await verdict.catch(() => this.#rescanLater());
    this.#unsettled--;
    if (subscription === undefined || this.#byTopic.get(subscription.feed.topic) !== subscription) return;
    if (allowed || subscription.named) subscription.unhold();
    else this.#drop(subscription, 'revoked');
  }

  /** Whether a wildcard that is flowing already covers a topic. No round may discard what that is owed. */
  #isOwed(topic: string): boolean {
    return this.selectors.wildcardsFor(topic).some((name) => !this.#round?.starts.has(name));
  }

  #isCaughtUp(): boolean {
    if (this.#unsettled > 0 || this.#rescanDue || this.outlet.outbox.isBehind) return false;
    return !this.selectors.isThrottled || ![...this.all()].some((subscription) => subscription.isHolding);
  }

  #setSelectors(changes: readonly (readonly [string, Selector | undefined])[]): void {
    const { feeds, runtime, turns } = this.#deps;
    const startedAt = runtime.now();
    const patterns = changes.filter(([name]) => isWildcard(name));
    const affected = (): Subscription[] =>
      patterns.length > 0 ? [...this.all()] : changes.flatMap(([name]) => this.find(name) ?? []);
    if (!this.connection.isClosed) {
      // A batch that was gathered under the old selectors is handed out under them, and may close a slow reader.
      for (const { feed } of affected()) feeds.settled(feed.topic);
      if (this.connection.isClosed) return;
    }
    for (const [name, selector] of changes) this.selectors.set(name, selector);
    for (const [pattern, selector] of patterns) {
      if (selector) feeds.watch(pattern, this);
      else feeds.unwatch(pattern, this);
    }
    for (const subscription of affected()) {
      const selectors = this.selectors.for(subscription.feed.topic);
      if (selectors.length > 0) this.#fit(subscription, selectors);
      else this.#drop(subscription, 'ended');
    }
    this.#account();
    turns.spendSince(this.tenant, startedAt);
  }

  /** Makes a subscription, and what its topic knows of it, agree with the selectors. */
  #fit(subscription: Subscription, selectors: readonly Selector[]): void {
    const { feeds, mailbox, access, runtime } = this.#deps;
    const { topic } = subscription.feed;
    const named = selectors[0]!.name === topic;
    subscription.configure(selectors);
    if (!subscription.live || subscription.named !== named) feeds.setNamed(subscription, named);
    if (!named || !selectors[0]!.joins || !access.hasPresence(topic)) return this.#leave(subscription);
    if (subscription.member) return;
    subscription.member = newMember(this.connection.id, this.identity, runtime.now());
    mailbox.tell({ kind: 'join', topic, member: subscription.member });
  }

  #leave(subscription: Subscription): void {
    if (subscription.member === undefined) return;
    subscription.member = undefined;
    this.#deps.mailbox.tell({ kind: 'leave', topic: subscription.feed.topic, clientId: this.connection.id });
  }

  #dropUnattached(): void {
    for (const subscription of this.all()) if (!subscription.live) this.#drop(subscription, 'ended');
  }

  #drop(subscription: Subscription, why: 'ended' | 'revoked'): void {
    this.#byTopic.delete(subscription.feed.topic);
    subscription.close(why === 'revoked');
    this.#leave(subscription);
    this.#deps.feeds.remove(subscription);
    this.#account();
  }
}

function selectorOf(name: string, { presence, filter, throttleMs }: SubscribeRequest): Selector {
  const merge = throttleMs === undefined ? 'neighbours' : 'fully';
  return { name, joins: presence !== false, filter, throttleMs: throttleMs ?? 0, merge };
}

/** What a confirmation keeps alive, besides its replay, while it waits for a slow reader. */
function waitingBytesOf({ topics, resume, filter }: SubscribeRequest, positionCount: number): number {
  let sizeBytes = 1000 + positionCount * ENTRY_BYTES + (filter ? JSON.stringify(filter).length : 0);
  for (const name of [...topics, ...(resume?.keys() ?? [])]) sizeBytes += name.length + ENTRY_BYTES;
  return sizeBytes;
}
