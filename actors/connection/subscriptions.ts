import type { Identity } from '../../core/access/identity.ts';
import { RingcastError } from '../../core/errors.ts';
import type { Filter } from '../../core/filter.ts';
import type { Message, Position } from '../../core/message.ts';
import { newMember } from '../../core/presence.ts';
import { checkPattern, isWildcard } from '../../core/topic.ts';
import type { Client, ShardObserver } from '../observer.ts';
import { forEachTopic, requireAccess } from '../readable-topics.ts';
import type { Runtime } from '../runtime.ts';
import { CatchUp, type CatchUpDeps, type CatchUpOwner, type Resumption } from './catch-up.ts';
import type { Watcher } from './feeds.ts';
import type { Outlet } from './outlet.ts';
import type { Subscription, SubscriptionOwner } from './subscription.ts';
import { type Selector, Selectors } from './selectors.ts';

const RESCAN_RETRY_MS = 2000;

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
}

export interface SubscriptionsDeps extends CatchUpDeps {
  readonly observer: ShardObserver;
  /** See `Bridge.settledAt`. */
  readonly settledAt: (now: number) => number;
}

interface Subscriber extends Client {
  readonly outlet: Outlet;
  close(error: RingcastError): void;
}

/** What one connection has asked for, and the concrete topics that it reads as a result. */
export class Subscriptions implements SubscriptionOwner, CatchUpOwner, Watcher {
  readonly #deps: SubscriptionsDeps;
  readonly outlet: Outlet;
  readonly #connection: Subscriber;
  readonly selectors = new Selectors();
  readonly #byTopic = new Map<string, Subscription>();
  /** Rounds of catching up run one at a time. */
  #lastRound: Promise<unknown> | undefined;
  #round: CatchUp | undefined;
  /** Rounds and access checks under way, which may yet bring messages from before the shard's watermark. */
  #unsettled = 0;
  #rescanDue = false;
  #watermark = 0;

  constructor(deps: SubscriptionsDeps, connection: Subscriber) {
    this.#connection = connection;
    this.#deps = deps;
    this.outlet = connection.outlet;
  }

  get runtime(): Runtime {
    return this.#deps.runtime;
  }

  get identity(): Identity {
    return this.#connection.identity;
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
  subscribe(request: SubscribeRequest, present: (subscribed: Subscribed) => void): Promise<void> {
    return this.#inRound(request, async (round) => {
      const names = [...new Set(request.topics)];
      await this.#check(names);
      // One replay at a time: the next is not fetched until the reader has taken the last.
      await this.outlet.outbox.replayed();
      if (this.#connection.isClosed) return;
      const settledAt = this.#deps.settledAt(this.#deps.runtime.now());
      if (!this.selectors.hasWildcards)
        this.#watermark = Math.min(request.resumeSince ?? Infinity, settledAt);
      const earlier = names.map((name) => [name, this.selectors.get(name)] as const);
      for (const [name, selector] of earlier) if (selector === undefined) round.starts.add(name);
      this.#setSelectors(names.map((name) => [name, selectorOf(name, request)]));
      try {
        await round.run(names, 'all');
      } catch (error) {
        this.#dropUnattached();
        if (!this.#connection.isClosed) this.#setSelectors(earlier);
        throw error;
      }
      const { history, positions, gaps, snapshots } = round;
      const watermark = names.some(isWildcard) ? Math.min(this.#watermark, settledAt) : undefined;
      this.outlet.outbox.replay(() => {
        present({ topics: names, history, positions, gaps: [...gaps], watermark });
        for (const snapshot of snapshots) this.outlet.notify({ kind: 'presence', snapshot });
      }, round.sizeBytes + 1000);
      if (!this.#connection.isClosed) this.#deps.observer.subscribed?.(this.#connection, names);
    });
  }

  unsubscribe(names: readonly string[]): void {
    const known = [...new Set(names)].filter((name) => this.selectors.get(name));
    this.#setSelectors(known.map((name) => [name, undefined]));
    if (known.length > 0) this.#deps.observer.unsubscribed?.(this.#connection, known);
  }

  close(): void {
    this.unsubscribe(this.selectors.names);
  }

  /** Asks the rules again: ends what they no longer allow, and adds what a wildcard may now yield. */
  async recheck(): Promise<void> {
    const ended: string[] = [];
    await this.#inRound({}, () =>
      forEachTopic([...this.#byTopic.keys()], async (topic) => {
        const allowed = await Promise.resolve(
          this.#deps.access.allows(this.identity, 'subscribe', topic),
        ).catch(() => undefined);
        const subscription = this.#byTopic.get(topic);
        if (allowed || subscription === undefined) return;
        if (subscription.named) ended.push(topic);
        // No answer is no refusal: the wildcard may yield the topic again, with a hole.
        else if (allowed === undefined) this.outlet.notify({ kind: 'gap', topic });
        this.#drop(subscription, 'revoked');
      }),
    );
    this.unsubscribe(ended);
    const failure = { code: 'forbidden', message: 'This token may no longer read these topics' } as const;
    if (ended.length > 0) this.outlet.notify({ kind: 'unsubscribed', topics: ended, failure });
    await this.#rescan({});
  }

  rediscover(): void {
    void this.#rescan({ resumeSince: this.#watermark });
  }

  appeared(topic: string): void {
    const known = this.#byTopic.get(topic);
    if (known !== undefined) return void (known.live ||= this.#isOwed(topic));
    const verdict = this.#deps.access.allows(this.identity, 'subscribe', topic);
    const refusal = verdict === false ? undefined : this.#deps.admission?.growing(this.#deps.feeds);
    if (refusal) this.#connection.close(refusal);
    const subscription = verdict === false ? undefined : this.ensure(topic);
    if (subscription !== undefined) {
      subscription.live = true;
      if (this.#round && !this.#isOwed(topic)) this.#round.hold(subscription);
    }
    if (typeof verdict !== 'boolean') void this.#awaitVerdict(subscription, verdict);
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
        this.#connection.close(
          new RingcastError('subscription_limit', `A connection may read ${maxMatchedTopics} topics`),
        );
        return undefined;
      }
      this.#byTopic.set(topic, (subscription = this.#deps.feeds.add(topic, this)));
      this.#fit(subscription, selectors);
    }
    return subscription;
  }

  async #check(names: readonly string[]): Promise<void> {
    await this.#deps.admission?.subscribing(this.#connection);
    const { maxTopicLength, maxSubscriptions } = this.#deps.limits;
    for (const name of names) checkPattern(name, maxTopicLength);
    if (this.selectors.size + names.filter((name) => !this.selectors.get(name)).length > maxSubscriptions) {
      throw new RingcastError(
        'subscription_limit',
        `A connection may have ${maxSubscriptions} subscriptions`,
      );
    }
    const named = names.filter((name) => !isWildcard(name));
    await forEachTopic(named, (topic) => requireAccess(this.#deps, this.identity, 'subscribe', topic));
  }

  #inRound(from: Resumption, task: (round: CatchUp) => Promise<void>): Promise<void> {
    const run = async (): Promise<void> => {
      const round = (this.#round = new CatchUp(this.#deps, this, from));
      try {
        await task(round);
        if (round.undecided) this.#rescanLater();
      } finally {
        this.#round = undefined;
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
      if (from.resumeSince !== undefined) for (const pattern of patterns) round.starts.add(pattern);
      await round.run(patterns, 'missing').catch(() => {
        for (const pattern of patterns) round.gaps.add(pattern);
        this.#dropUnattached();
        round.undecided = true;
      });
      this.outlet.outbox.replay(() => {
        for (const topic of round.gaps) this.outlet.notify({ kind: 'gap', topic });
        for (const message of round.history) this.outlet.message(message);
        for (const snapshot of round.snapshots) this.outlet.notify({ kind: 'presence', snapshot });
      }, round.sizeBytes);
    });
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
    const { feeds } = this.#deps;
    const patterns = changes.filter(([name]) => isWildcard(name));
    const affected = (): Subscription[] =>
      patterns.length > 0 ? [...this.all()] : changes.flatMap(([name]) => this.find(name) ?? []);
    if (!this.#connection.isClosed) {
      // A batch that was gathered under the old selectors is handed out under them, and may close a slow reader.
      for (const { feed } of affected()) feeds.settled(feed.topic);
      if (this.#connection.isClosed) return;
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
    subscription.member = newMember(this.#connection.id, this.identity, runtime.now());
    mailbox.tell({ kind: 'join', topic, member: subscription.member });
  }

  #leave(subscription: Subscription): void {
    if (subscription.member === undefined) return;
    subscription.member = undefined;
    this.#deps.mailbox.tell({ kind: 'leave', topic: subscription.feed.topic, clientId: this.#connection.id });
  }

  #dropUnattached(): void {
    for (const subscription of this.all()) if (!subscription.live) this.#drop(subscription, 'ended');
  }

  #drop(subscription: Subscription, why: 'ended' | 'revoked'): void {
    this.#byTopic.delete(subscription.feed.topic);
    subscription.close(why === 'revoked');
    this.#leave(subscription);
    this.#deps.feeds.remove(subscription);
  }
}

function selectorOf(name: string, { presence, filter, throttleMs }: SubscribeRequest): Selector {
  const merge = throttleMs === undefined ? 'neighbours' : 'fully';
  return { name, joins: presence !== false, filter, throttleMs: throttleMs ?? 0, merge };
}
