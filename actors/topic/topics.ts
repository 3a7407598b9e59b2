import { RingcastError } from '../../core/errors.ts';
import { PatternIndex } from '../../core/pattern-index.ts';
import type { Loss } from '../../core/streams/loss.ts';
import { matchesSegments } from '../../core/topic.ts';
import type { Bridge, TopicInfo } from '../bridge/bridge.ts';
import type { Matches, ToTopic } from '../messages.ts';
import type { Board } from '../ring/board.ts';
import { TICK_MS } from '../runtime.ts';
import { Eviction } from './eviction.ts';
import { HistoryBudget } from './history-budget.ts';
import { Holes } from './holes.ts';
import { StreamEviction } from './stream-eviction.ts';
import { TopicActor, type TopicDeps } from './topic-actor.ts';
import { TopicShares } from './topic-shares.ts';

/** Bounds on the topics visited at a time, so that a million of them never stall the shard. */
const SWEEP_PER_TICK = 2000;
const SHED_PER_MESSAGE = 8;
const SCANNED_CHARACTERS_PER_TURN = 128 * 1024;

interface TopicsDeps extends Omit<
  TopicDeps,
  'budget' | 'streamEviction' | 'ticking' | 'shares' | 'watchers' | 'holes'
> {
  readonly board: Board;
  readonly bridge: Bridge;
}

/** The topic actors that a shard is home to, and the wildcards that other shards hold against them. */
export class Topics {
  readonly budget: HistoryBudget;
  readonly shares: TopicShares<TopicActor>;
  readonly streamEviction: StreamEviction;
  readonly #deps: TopicsDeps & TopicDeps;
  readonly #actors = new Map<string, TopicActor>();
  readonly #ticking = new Map<TopicActor, number>();
  readonly #watchers = new PatternIndex<number>();
  readonly #eviction: Eviction;
  #sweep = this.#round();

  constructor(deps: TopicsDeps) {
    const budget = (this.budget = new HistoryBudget(deps.board, deps.mailbox.index, deps.limits));
    const shares = (this.shares = new TopicShares(deps.limits, deps.board.shardCount));
    const streamEviction = (this.streamEviction = new StreamEviction(budget, shares, deps.mailbox));
    this.#deps = {
      ...deps,
      budget,
      shares,
      streamEviction,
      holes: new Holes(),
      watchers: this.#watchers,
      ticking: this.#ticking,
    };
    const shed = (actor: TopicActor): boolean => this.#tidy(actor, deps.runtime.now(), 'shed');
    this.#eviction = new Eviction({ budget, shares, shed });
  }

  get count(): number {
    return this.#actors.size;
  }

  find(topic: string): TopicActor | undefined {
    return this.#actors.get(topic);
  }

  actor(topic: string): TopicActor {
    if (this.budget.isExceeded) this.#eviction.relieve(SHED_PER_MESSAGE);
    return this.#actors.get(topic) ?? this.#create(topic);
  }

  receive(from: number, message: ToTopic): void {
    const isFarewell = message.kind === 'leave' || (message.kind === 'interest' && message.readers === 0);
    const actor = isFarewell ? this.find(message.topic) : this.actor(message.topic);
    actor?.receive(from, message);
    if (isFarewell && actor?.isListed === false)
      this.#eviction.trimIdle(actor.account.tenant, SHED_PER_MESSAGE);
  }

  /** A message that was refused for good may have been forbidden, so no actor is made for it. */
  lose(loss: Loss, isPaid: boolean, done: () => void): void {
    const { holes, runtime, limits } = this.#deps;
    if (isPaid || loss.awaited) return this.actor(loss.topic).lose(loss, done);
    holes.add(loss, runtime.now() + limits.streamMaxDurationMs);
    this.find(loss.topic)?.streams?.endStreak();
    done();
  }

  /** Watching begins before the listing, so that no topic can fall between the two. */
  async discover(pattern: string, since: number | undefined, watcher: number | undefined): Promise<Matches> {
    const { bridge, limits } = this.#deps;
    if (watcher !== undefined) {
      this.#watchers.add(pattern, watcher);
      await bridge.watch(pattern);
    }
    // Both begin in one turn, or a topic that the bridge hands over between the two would be in neither.
    const [{ topics, quiet }, elsewhere] = await Promise.all([
      this.#matching(pattern),
      bridge.discover(pattern, since),
    ]);
    if (topics.length + elsewhere.topics.length > limits.maxMatchedTopics) {
      throw new RingcastError('subscription_limit', `A wildcard may match ${limits.maxMatchedTopics} topics`);
    }
    const all = new Set([...topics, ...elsewhere.topics]);
    const allQuiet = new Set([...quiet, ...(elsewhere.quiet ?? [])].filter((topic) => !all.has(topic)));
    return { ...elsewhere, topics: [...all], quiet: [...allQuiet] };
  }

  unwatch(pattern: string, watcher: number): void {
    if (this.#watchers.delete(pattern, watcher)) this.#deps.bridge.unwatch(pattern);
  }

  /** The first `limit` topics by name that have readers or history. */
  list(prefix: string, limit: number): Promise<TopicInfo[]> {
    const byName = (one: TopicActor, other: TopicActor): number => (one.topic < other.topic ? -1 : 1);
    let first: TopicActor[] = [];
    let bound: string | undefined;
    for (const [topic, actor] of this.#actors) {
      if (!topic.startsWith(prefix) || (bound !== undefined && topic > bound)) continue;
      if (actor.audience.named === 0 && !actor.history?.entryCount) continue;
      if (first.push(actor) < limit * 2) continue;
      first = first.sort(byName).slice(0, limit);
      bound = first.at(-1)!.topic;
    }
    const here = first.sort(byName).slice(0, limit);
    return this.#deps.bridge.listTopics(
      prefix,
      limit,
      here.map((actor) => actor.info),
    );
  }

  tick(now: number): void {
    this.#ticking.forEach((restTicks, actor, ticking) => {
      const next = restTicks > 0 ? restTicks - 1 : Math.floor(actor.tick(now) / TICK_MS);
      if (next === Infinity) ticking.delete(actor);
      else ticking.set(actor, next);
    });
    for (let left = Math.min(SWEEP_PER_TICK, Math.ceil(this.count / 4)); left > 0 && this.count > 0; left--)
      this.#tidy(this.#sweep.next().value, now, 'expire');
    // A parked iterator keeps every earlier table of its Map alive, and the retired actors in them.
    if (this.count === 0) this.#sweep = this.#round();
    this.#deps.holes.expire(now);
    this.budget.exchange();
    this.#eviction.tick(SWEEP_PER_TICK);
    this.#reportHoldings();
  }

  /** Trades with the other shards the figures that cannot wait for a tick. */
  exchange(): void {
    this.budget.exchange();
    if (this.shares.hasUrgentNews) this.#reportHoldings();
  }

  shardLost(shard: number): void {
    this.shares.shardLost(shard);
    for (const pattern of this.#watchers.patterns) this.unwatch(pattern, shard);
    for (const actor of this.#actors.values()) actor.shardLost(shard);
  }

  #create(topic: string): TopicActor {
    if (!this.budget.isExceeded) this.#eviction.relieve(SHED_PER_MESSAGE);
    const actor = new TopicActor(this.#deps, topic);
    this.#actors.set(topic, actor);
    return actor;
  }

  /** Topics that are made meanwhile need not be found, as a watcher is told of them. */
  async #matching(pattern: string): Promise<Pick<Matches, 'topics' | 'quiet'>> {
    const { limits, runtime } = this.#deps;
    const segments = pattern.split('.');
    const prefix = pattern.slice(0, pattern.indexOf('*'));
    const suffix = pattern.slice(pattern.lastIndexOf('*') + 1);
    const found = { topics: [] as string[], quiet: [] as string[] };
    let scanned = 0;
    for (const { topic, isListed, roster } of [...this.#actors.values()]) {
      if (++scanned > SCANNED_CHARACTERS_PER_TURN)
        scanned = await new Promise((go) => runtime.defer(() => go(0)));
      if ((!isListed && !roster?.count) || !topic.startsWith(prefix) || !topic.endsWith(suffix)) continue;
      scanned += topic.length;
      if (!matchesSegments(segments, topic.split('.'))) continue;
      if (isListed && found.topics.push(topic) > limits.maxMatchedTopics) break;
      if (!isListed && found.quiet.length < limits.maxMatchedTopics) found.quiet.push(topic);
    }
    return found;
  }

  #reportHoldings(): void {
    const { mailbox } = this.#deps;
    const holdings = mailbox.shardCount > 1 ? this.shares.report() : undefined;
    for (let shard = 0; holdings && shard < mailbox.shardCount; shard++)
      if (shard !== mailbox.index) mailbox.send(shard, { kind: 'holdings', ...holdings });
  }

  /** Returns whether the topic has retired. */
  #tidy(actor: TopicActor, now: number, mode: 'expire' | 'shed'): boolean {
    if (!actor.tidy(now, mode)) return false;
    this.#actors.delete(actor.topic);
    this.#ticking.delete(actor);
    actor.retire();
    return true;
  }

  /** Every actor in turn, for ever. A round leaves out those made during it, or it might never end. */
  *#round(): Generator<TopicActor, never> {
    for (;;) {
      let left = this.#actors.size;
      for (const actor of this.#actors.values()) {
        yield actor;
        if (--left === 0) break;
      }
    }
  }
}
