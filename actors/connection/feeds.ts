import type { AccessPolicy } from '../../core/access/identity.ts';
import { entryOf } from '../../core/envelope.ts';
import { RingcastError } from '../../core/errors.ts';
import type { ReplayRequest } from '../../core/history/replay.ts';
import type { Limits } from '../../core/limits/limits.ts';
import { ifUser, type Tenant } from '../../core/limits/shares.ts';
import { countOf, type Entry } from '../../core/message.ts';
import { PatternIndex } from '../../core/pattern-index.ts';
import type { Mailbox } from '../mailbox.ts';
import type { Glimpse, ToFeed, TopicView } from '../messages.ts';
import type { Counters, ShardObserver } from '../observer.ts';
import type { Reply } from '../reply.ts';
import type { Runtime } from '../runtime.ts';
import { Feed } from './feed.ts';
import type { Outbox } from './outbox.ts';
import { Subscription, type SubscriptionOwner } from './subscription.ts';

const MARK_INTERVAL_MS = 1000;
/** A backend that pipes comes back within this time, and writes a lost stream again. */
const REBUILD_WAIT_MS = 3000;
const RECOVERY_RETRY_MS = 500;

/** A connection that holds wildcards. */
export interface Watcher {
  readonly outlet: { readonly outbox: Pick<Outbox, 'guard'> };
  appeared(topic: string): void;
  glimpsed(topic: string, glimpse: Glimpse): void;
  /** Topics may have come and gone unannounced. */
  rediscover(): void;
}

type TopicFeed = Feed<Subscription>;

interface FeedsDeps {
  readonly mailbox: Mailbox;
  readonly runtime: Runtime;
  readonly limits: Limits;
  readonly access: AccessPolicy;
  readonly observer: ShardObserver;
  readonly counters: Counters;
  readonly scheduleFlush: () => void;
}

/** The feeds of one shard's connections, and their wildcards. */
export class Feeds {
  /** Every message up to this time has been handed to this shard's wildcard subscriptions. */
  watermark = 0;
  subscriptionCount = 0;
  readonly #deps: FeedsDeps;
  readonly #feeds = new Map<string, TopicFeed>();
  readonly #gathering: TopicFeed[] = [];
  readonly #watchers = new PatternIndex<Watcher>();
  #recoveries = 0;
  #nextMarkAt = 0;

  constructor(deps: FeedsDeps) {
    this.#deps = deps;
  }

  get count(): number {
    return this.#feeds.size;
  }

  receive(message: ToFeed): void {
    switch (message.kind) {
      case 'deliver': {
        const feed = this.#feeds.get(message.draft.topic);
        if (feed !== undefined && !feed.recovering) this.#push(feed, message);
        return;
      }
      case 'appeared':
        for (const watcher of this.#watchers.match(message.topic))
          watcher.outlet.outbox.guard(() => watcher.appeared(message.topic));
        return this.#report(message.topic, true);
      case 'glimpse':
        for (const watcher of this.#watchers.match(message.topic))
          watcher.outlet.outbox.guard(() => watcher.glimpsed(message.topic, message.glimpse));
        return;
      case 'retired':
        for (const subscription of this.settled(message.topic)?.subscriptions ?? [])
          subscription.owner.outlet.outbox.guard(() => subscription.owner.retired(subscription));
        return;
      case 'gap': {
        const feed = this.settled(message.topic);
        feed?.moveTo(message.position);
        return feed?.notify({ kind: 'gap', topic: message.topic });
      }
      case 'snapshot':
        return this.settled(message.snapshot.topic)?.notify({
          kind: 'presence',
          snapshot: message.snapshot,
        });
      default:
        return message satisfies never;
    }
  }

  /** Adds a subscription. The topic learns of it with the next `setNamed`, or the answer to `appeared`. */
  add(topic: string, owner: SubscriptionOwner): Subscription {
    // First, as handing out a batch may close the feed's last reader, which ends the feed.
    this.settled(topic);
    let feed = this.#feeds.get(topic);
    if (feed === undefined)
      this.#feeds.set(topic, (feed = new Feed(topic, this.#deps.mailbox.homeOf(topic))));
    const subscription = new Subscription(owner, feed);
    feed.add(subscription);
    this.subscriptionCount++;
    return subscription;
  }

  setNamed(subscription: Subscription, named: boolean): void {
    subscription.feed.named += Number(named) - Number(subscription.named);
    subscription.named = named;
    this.#report(subscription.feed.topic, false, named ? subscription.owner.tenant : undefined);
  }

  remove(subscription: Subscription): void {
    const { feed } = subscription;
    if (feed.delete(subscription)) this.subscriptionCount--;
    if (feed.readerCount === 0) this.#feeds.delete(feed.topic);
    this.setNamed(subscription, false);
  }

  /** When `reply` runs, the feed has handed out all that precedes the view and nothing that follows it. */
  read({ feed, owner }: Subscription, request: ReplayRequest, reply: Reply<TopicView>): void {
    const query = { ask: 'read', topic: feed.topic, request, by: ifUser(owner.tenant) } as const;
    this.#deps.mailbox.request(feed.home, query, (view) => {
      if (view instanceof RingcastError) return reply(view);
      if (feed.recovering)
        return reply(new RingcastError('unavailable', 'The topic is being recovered; try again'));
      this.#distribute(feed);
      feed.adopt(view);
      reply(view);
    });
  }

  watch(pattern: string, watcher: Watcher): void {
    this.#watchers.add(pattern, watcher);
  }

  unwatch(pattern: string, watcher: Watcher): void {
    if (this.#watchers.delete(pattern, watcher)) this.release(pattern);
  }

  /** Has the shards forget a wildcard, unless somebody here holds it. */
  release(pattern: string): void {
    if (!this.#watchers.has(pattern)) this.#deps.mailbox.broadcast({ kind: 'unwatch', pattern });
  }

  rediscover(): void {
    for (const watcher of this.#watchers.values()) watcher.rediscover();
  }

  /** Hands out the batches that have waited longest. */
  flush(most = Infinity): void {
    for (const feed of this.#gathering.splice(0, most)) this.#distribute(feed);
  }

  get gatheringCount(): number {
    return this.#gathering.length;
  }

  gathersForAtMost(readers: number): boolean {
    return this.#gathering.every((feed) => (readers -= Math.max(1, feed.readerCount)) >= 0);
  }

  /** Rings keep their order, so a shard's answer to `mark` arrives after all the messages that it covers. */
  tick(now: number): void {
    if (this.#watchers.isEmpty || now < this.#nextMarkAt) return;
    this.#nextMarkAt = Infinity;
    const advance = (marks: number[]): void => {
      this.flush();
      if (this.#recoveries === 0) this.watermark = Math.max(this.watermark, Math.min(...marks));
    };
    this.#deps.mailbox
      .askAll({ ask: 'mark' })
      .then(advance, () => {})
      .finally(() => (this.#nextMarkAt = now + MARK_INTERVAL_MS));
  }

  /** Introduces this shard's readers and members to the successor of a shard that died. */
  shardReplaced(shard: number): void {
    this.flush();
    for (const feed of [...this.#feeds.values()].filter(({ home }) => home === shard)) {
      const { topic, subscriptions } = feed;
      this.#report(topic, false);
      for (const { member } of subscriptions)
        if (member) this.#deps.mailbox.tell({ kind: 'join', topic, member });
      if (feed.recovering) continue;
      feed.recovering = true;
      this.#recoveries++;
      this.#recover(feed);
    }
    this.rediscover();
  }

  #recover(feed: TopicFeed): void {
    const { mailbox, runtime, limits, access } = this.#deps;
    const { topic, position, openStreams } = feed;
    const start = position
      ? ({ kind: 'position', position } as const)
      : ({ kind: 'watermark', timestamp: this.watermark } as const);
    const request = { start, merge: 'never', maxBytes: limits.replayMaxBytes } as const;
    mailbox.request(feed.home, { ask: 'read', topic, request }, (view) => {
      const failed = view instanceof RingcastError;
      if (failed && feed.readerCount > 0)
        return void runtime.after(RECOVERY_RETRY_MS, () => this.#recover(feed));
      feed.recovering = false;
      this.#recoveries--;
      if (failed) return;
      if (view.gap || view.hasMore || view.uncertain) feed.notify({ kind: 'gap', topic });
      for (const message of view.messages) feed.push(entryOf(message));
      this.#distribute(feed);
      feed.adopt(view);
      if (access.hasPresence(topic)) feed.notify({ kind: 'presence', snapshot: view.presence });
      const streamIds = openStreams.filter((id) => !view.messages.some((message) => message.streamId === id));
      if (view.gap && streamIds.length > 0)
        runtime.after(REBUILD_WAIT_MS, () => mailbox.tell({ kind: 'orphans', topic, streamIds }));
    });
  }

  #push(feed: TopicFeed, entry: Entry): void {
    if (!feed.push(entry)) return;
    this.#gathering.push(feed);
    this.#deps.scheduleFlush();
  }

  /** The topic's feed, with nothing left in its batch. */
  settled(topic: string): TopicFeed | undefined {
    const feed = this.#feeds.get(topic);
    if (feed === undefined || feed.recovering) return undefined;
    this.#distribute(feed);
    return feed;
  }

  #distribute(feed: TopicFeed): void {
    const batch = feed.distribute();
    if (batch === undefined) return;
    for (const { draft } of batch.entries) this.#deps.counters.delivered += countOf(draft) * feed.readerCount;
    this.#deps.observer.delivered?.(batch.entries, feed.readerCount);
  }

  #report(topic: string, answer: boolean, by?: Tenant): void {
    const feed = this.#feeds.get(topic);
    this.#deps.mailbox.tell({
      kind: 'interest',
      topic,
      readers: feed?.readerCount ?? 0,
      named: feed?.named ?? 0,
      answer,
      ...(by && { by }),
    });
  }
}
