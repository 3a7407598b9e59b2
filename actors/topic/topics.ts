import { RingcastError } from '../../core/errors.ts';
import { PatternTrie } from '../../core/pattern-trie.ts';
import { matchesSegments } from '../../core/topic.ts';
import type { Bridge, Discovery, TopicInfo } from '../bridge/bridge.ts';
import type { ToTopic } from '../messages.ts';
import type { Board } from '../ring/board.ts';
import { HistoryBudget } from './history-budget.ts';
import { TopicActor, type TopicDeps } from './topic-actor.ts';

/** Bounds on the topics visited at a time, so that a million of them never stall the shard. */
const SWEEP_PER_TICK = 2000;
const SHED_PER_MESSAGE = 8;

interface TopicsDeps extends Omit<TopicDeps, 'budget' | 'ticking'> {
  readonly board: Board;
  readonly bridge: Bridge;
}

/** The topic actors that a shard is home to, and the wildcards that other shards hold against them. */
export class Topics {
  readonly budget: HistoryBudget;
  readonly #deps: TopicsDeps & TopicDeps;
  readonly #actors = new Map<string, TopicActor>();
  readonly #ticking = new Set<TopicActor>();
  readonly #watchers = new PatternTrie<number>();
  readonly #watchingShards = new Map<string, Set<number>>();
  #sweep = this.#round();
  #shedding = this.#round();

  constructor(deps: TopicsDeps) {
    this.budget = new HistoryBudget(deps.board, deps.mailbox.index, deps.limits);
    this.#deps = { ...deps, budget: this.budget, ticking: this.#ticking };
  }

  get count(): number {
    return this.#actors.size;
  }

  find(topic: string): TopicActor | undefined {
    return this.#actors.get(topic);
  }

  actor(topic: string): TopicActor {
    if (this.budget.isExceeded) this.#shed(SHED_PER_MESSAGE);
    return this.#actors.get(topic) ?? this.#create(topic);
  }

  receive(from: number, message: ToTopic): void {
    const isFarewell = message.kind === 'leave' || (message.kind === 'interest' && message.readers === 0);
    (isFarewell ? this.find(message.topic) : this.actor(message.topic))?.receive(from, message);
  }

  /** Watching begins before the listing, so that no topic can fall between the two. */
  async discover(
    pattern: string,
    since: number | undefined,
    watcher: number | undefined,
  ): Promise<Discovery> {
    const { bridge, limits } = this.#deps;
    if (watcher !== undefined) {
      this.#watchers.add(pattern, watcher);
      this.#watchingShards.set(
        pattern,
        (this.#watchingShards.get(pattern) ?? new Set<number>()).add(watcher),
      );
      await bridge.watch(pattern);
    }
    const topics = this.#matching(pattern);
    const elsewhere = await bridge.discover(pattern, since);
    if (topics.length + elsewhere.topics.length > limits.maxMatchedTopics) {
      throw new RingcastError('subscription_limit', `A wildcard may match ${limits.maxMatchedTopics} topics`);
    }
    return { ...elsewhere, topics: [...new Set([...topics, ...elsewhere.topics])] };
  }

  unwatch(pattern: string, watcher: number): void {
    const shards = this.#watchingShards.get(pattern);
    this.#watchers.delete(pattern, watcher);
    if (!shards?.delete(watcher) || shards.size > 0) return;
    this.#watchingShards.delete(pattern);
    this.#deps.bridge.unwatch(pattern);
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
    for (const actor of this.#ticking) if (!actor.tick(now)) this.#ticking.delete(actor);
    for (let left = Math.min(SWEEP_PER_TICK, Math.ceil(this.count / 4)); left > 0 && this.count > 0; left--) {
      const actor = this.#sweep.next().value;
      if (actor.tidy(now, 'expire')) this.#retire(actor);
    }
    // A parked iterator keeps every earlier table of its Map alive, and the retired actors in them.
    if (this.count > 0) this.#shedding.next();
    else [this.#sweep, this.#shedding] = [this.#round(), this.#round()];
    this.budget.exchange();
    this.#shed(SWEEP_PER_TICK);
  }

  shardLost(shard: number): void {
    for (const pattern of [...this.#watchingShards.keys()]) this.unwatch(pattern, shard);
    for (const actor of this.#actors.values()) actor.shardLost(shard);
  }

  #create(topic: string): TopicActor {
    const actor = new TopicActor(this.#deps, topic);
    this.#actors.set(topic, actor);
    actor.account();
    if (this.#watchers.isEmpty) return actor;
    for (const shard of this.#watchers.match(topic)) actor.audience.invite(shard);
    if (actor.audience.isEmpty) return actor;
    actor.audience.send(this.#deps.mailbox, { kind: 'appeared', topic });
    actor.follow();
    return actor;
  }

  #matching(pattern: string): string[] {
    const segments = pattern.split('.');
    const prefix = pattern.slice(0, pattern.indexOf('*'));
    const suffix = pattern.slice(pattern.lastIndexOf('*') + 1);
    const topics: string[] = [];
    for (const topic of this.#actors.keys()) {
      if (
        !topic.startsWith(prefix) ||
        !topic.endsWith(suffix) ||
        !matchesSegments(segments, topic.split('.'))
      )
        continue;
      if (topics.push(topic) > this.#deps.limits.maxMatchedTopics) break;
    }
    return topics;
  }

  /** Goes round the topics, oldest first, and spares once each that was used since the last round. */
  #shed(maxVisits: number): void {
    for (let left = maxVisits; left > 0 && this.count > 0 && this.budget.isExceeded; left--) {
      const actor = this.#shedding.next().value;
      if (actor.recentlyUsed) actor.recentlyUsed = false;
      else if (actor.tidy(this.#deps.runtime.now(), 'shed')) this.#retire(actor);
    }
  }

  #retire(actor: TopicActor): void {
    this.#actors.delete(actor.topic);
    this.#ticking.delete(actor);
    actor.retire();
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
