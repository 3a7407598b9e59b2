import { randomBytes } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Logger } from 'pino';
import type {
  Bridge,
  BridgeHost,
  Bulletin,
  Discovery,
  TopicInfo,
  TopicLink,
  TopicListener,
} from '../actors/bridge/bridge.ts';
import { internText } from '../core/bytes/intern.ts';
import { hashText } from '../core/hash.ts';
import type { Limits } from '../core/limits/limits.ts';
import { PatternIndex } from '../core/pattern-index.ts';
import { parseRedisUrl } from './address.ts';
import { ANNOUNCEMENT_CHANNEL, Announcements } from './bridge/announcements.ts';
import { BulletinBoard } from './bridge/bulletin-board.ts';
import { discoverIn, listIn } from './bridge/directory.ts';
import { opaque } from './bridge/operations.ts';
import { Partition } from './bridge/partition.ts';
import { RedisLink } from './bridge/redis-link.ts';
import { type BridgeSetup, type Terms, TICK_MS } from './bridge/setup.ts';
import { describeFailure, type RedisAccess } from './connect.ts';
import { CLUSTER_PARTITIONS, FORMAT_VERSION, REFRESH_INTERVAL_MS } from './format.ts';
import { Sessions } from './sessions.ts';

const GUARD_INTERVAL_MS = 1000;
/** Past either of these, publishers wait. */
const MAX_BACKLOG_COUNT = 10_000;
const MAX_BACKLOG_BYTES = 16 * 1024 * 1024;
/** A user's share of Redis is several times its share of a host, so that the host's refusal comes first. */
const MIN_SHARE_BYTES = 32 * 1024 * 1024;
const CATCH_UP_LOG_MS = 60_000;
/** How long a new connection waits to learn of its user's others. */
const COUNT_WAIT_MS = 500;
const CLOSE_WAIT_MS = 1500;
/** Keeps partitions independent of shards, which use the same hash. */
const PARTITION_SEED = 0x5bd1e995;

export interface RedisBridgeOptions extends RedisAccess {
  readonly redisPrefix: string;
  readonly redisLease: number;
  readonly historyStorage: 'redis' | 'memory';
  readonly limits: Limits;
  readonly hostId: string;
  readonly log: Logger;
  isHome(topic: string): boolean;
}

const NO_HOST: Omit<BridgeHost, 'bulletin'> = {
  announce() {},
  rediscover() {},
  scheduleFlush() {},
  vacated() {},
};

/** The bridge of one shard among many hosts. Redis orders each topic, and keeps a log to catch up from. */
export class RedisBridge implements Bridge {
  readonly takesBundles = true;
  readonly forgetsHistory: boolean;
  readonly #options: RedisBridgeOptions;
  readonly #setup: BridgeSetup & { host: BridgeHost };
  readonly #partitions: Partition[];
  readonly #sessions: Sessions;
  readonly #board: BulletinBoard;
  /** What came before there was a shard to serve. */
  readonly #early = new Map<string, Bulletin>();
  readonly #patterns = new PatternIndex<string>();
  readonly #timer = setInterval(() => this.#tick(), TICK_MS);
  /** What the log last said was wrong. */
  #trouble: string | undefined;

  constructor(options: RedisBridgeOptions) {
    const address = parseRedisUrl(options.redisUrl);
    // Channels are common to all of a server's databases.
    const stem = `${options.redisPrefix}:v${FORMAT_VERSION}:${address.database > 0 ? `db${address.database}:` : ''}{`;
    const bases = Array.from(
      { length: address.shape === 'cluster' ? CLUSTER_PARTITIONS : 1 },
      (_, index) => `${stem}${index}}:`,
    );
    this.#options = options;
    this.forgetsHistory = options.historyStorage === 'memory';
    this.#setup = {
      terms: termsOf(options),
      timeoutMs: options.redisTimeout,
      runningMs: 0,
      host: { ...NO_HOST, bulletin: (bulletin) => void this.#early.set(bulletin.key, bulletin) },
      backlog: { count: 0, sizeBytes: 0 },
      isHome: options.isHome,
      failed: (cause) => this.#report(describeFailure(cause)),
    };
    this.#partitions = bases.map((base) => new Partition(base, this.#setup));
    this.#board = new BulletinBoard(this.#partitions, this.#setup, options.hostId);
    this.#sessions = new Sessions(options, address, bases, {
      published: (channel, payload) => {
        let index = 0;
        for (let at = stem.length; channel[at] !== 0x7d; at++) index = index * 10 + channel[at]! - 0x30;
        const partition = this.#partitions[index]!;
        partition.published(internText(channel, partition.base.length, channel.length), payload);
      },
      assigned: (index, session) => this.#partitions[index]!.assign(session),
      failed: this.#setup.failed,
    });
  }

  get isReady(): boolean {
    return this.#board.hasLoaded && this.#partitions.some(({ isReady }) => isReady);
  }

  get partitionsReady(): boolean[] {
    return this.#partitions.map(({ isReady }) => this.#board.hasLoaded && isReady);
  }

  get isBusy(): boolean {
    const { count, sizeBytes } = this.#setup.backlog;
    return count > MAX_BACKLOG_COUNT || sizeBytes > MAX_BACKLOG_BYTES;
  }

  /** Resolves once Redis has answered, with the revocations in force; or has failed to. */
  async started(): Promise<void> {
    const isWaiting = (): boolean =>
      this.#trouble === undefined && this.#setup.runningMs < this.#setup.timeoutMs;
    const isWhole = (): boolean => !this.partitionsReady.includes(false);
    while (!isWhole() && isWaiting()) await sleep(5);
    // A watermark from before the youngest partition was made would resume with a gap.
    if (isWhole()) await Promise.allSettled(this.#partitions.map(({ queue }) => queue.ask('barrier')));
  }

  serve(host: BridgeHost): this {
    this.#setup.host = host;
    for (const bulletin of this.#board.kept()) this.#early.set(bulletin.key, bulletin);
    for (const bulletin of this.#early.values()) void host.bulletin(bulletin);
    this.#early.clear();
    return this;
  }

  flush(): void {
    for (const { queue } of this.#partitions) queue.flush();
  }

  link(topic: string, listener: TopicListener): TopicLink {
    return new RedisLink(this.#partitionOf(topic), topic, listener);
  }

  async discover(pattern: string, since = Infinity): Promise<Discovery> {
    const query = { pattern, since, limit: this.#options.limits.maxMatchedTopics };
    const parts = await Promise.all(
      this.#partitions.map((partition) => discoverIn(partition, this.#setup, query)),
    );
    return {
      topics: parts.flatMap(({ topics }) => topics),
      lost: parts.flatMap(({ lost }) => lost),
      quiet: parts.flatMap(({ quiet = [] }) => quiet),
      uncertain: parts.some(({ uncertain }) => uncertain),
    };
  }

  /** Need not wait: the subscription goes out ahead of any later question. */
  async watch(pattern: string): Promise<void> {
    if (this.#patterns.isEmpty)
      for (const partition of this.#partitions)
        partition.listen(ANNOUNCEMENT_CHANNEL, new Announcements(partition, this.#setup, this.#patterns));
    this.#patterns.add(pattern, pattern);
  }

  unwatch(pattern: string): void {
    this.#patterns.delete(pattern, pattern);
    if (this.#patterns.isEmpty)
      for (const partition of this.#partitions) partition.unlisten(ANNOUNCEMENT_CHANNEL);
  }

  async listTopics(prefix: string, limit: number, here: TopicInfo[]): Promise<TopicInfo[]> {
    const parts = await Promise.all(
      this.#partitions.map((partition) => listIn(partition, this.#setup, prefix, limit)),
    );
    const infos = new Map(here.map((info) => [info.topic, info]));
    for (const info of parts.flat()) {
      const { subscribers = 0, messages = 0 } = infos.get(info.topic) ?? {};
      infos.set(info.topic, {
        ...info,
        subscribers: info.subscribers + subscribers,
        messages: Math.max(info.messages, messages),
      });
    }
    return [...infos.values()].sort((one, other) => (one.topic < other.topic ? -1 : 1)).slice(0, limit);
  }

  settledAt(): number {
    return Math.min(...this.#partitions.map(({ settledAt }) => settledAt));
  }

  shareConnections(key: string, count: number): void {
    this.#partitionOf(key).registrations.setConnections(key, count);
  }

  async connectionsElsewhere(key: string): Promise<number> {
    const { isReady, queue } = this.#partitionOf(key);
    return isReady ? within(COUNT_WAIT_MS, queue.ask('connectionsElsewhere', opaque(key)), 0) : 0;
  }

  post(bulletin: Bulletin, patienceMs: number): Promise<void> {
    return this.#board.post(bulletin, patienceMs);
  }

  async close(): Promise<void> {
    await within(
      CLOSE_WAIT_MS,
      Promise.allSettled(this.#partitions.map((partition) => partition.resign())),
      [],
    );
    clearInterval(this.#timer);
    for (const { queue } of this.#partitions) queue.close();
    this.#sessions.close();
  }

  #partitionOf(name: string): Partition {
    return this.#partitions[hashText(name, PARTITION_SEED) % this.#partitions.length]!;
  }

  #tick(): void {
    this.#setup.runningMs += TICK_MS;
    if (this.#setup.runningMs % GUARD_INTERVAL_MS === 0) this.#board.guard();
    for (const partition of this.#partitions) partition.tick();
    if (
      this.#trouble === undefined ||
      !this.#partitions.every(({ isReady, queue }) => isReady && queue.isWell)
    )
      return;
    this.#trouble = undefined;
    this.#options.log.info('Redis answers again');
  }

  #report(cause: string): void {
    if (cause !== this.#trouble) this.#options.log.warn({ cause }, 'Redis cannot be used');
    this.#trouble = cause;
  }
}

function termsOf({ hostId, redisLease, historyStorage, limits }: RedisBridgeOptions): Terms {
  const { historyMaxAgeMs, streamIdleTimeoutMs } = limits;
  return {
    holder: `${hostId}.${randomBytes(4).toString('hex')}`,
    leaseMs: redisLease,
    keepMs: historyStorage === 'redis' ? historyMaxAgeMs : Math.min(historyMaxAgeMs, CATCH_UP_LOG_MS),
    keepCount: limits.historyMaxMessages,
    keyLifeMs: Math.max(historyMaxAgeMs, streamIdleTimeoutMs) + REFRESH_INTERVAL_MS * 4,
    idempotencyMs: limits.idempotencyWindowMs,
    shareBytes: Math.max(MIN_SHARE_BYTES, limits.historyMaxBytes),
  };
}

/** The promise's value; or `fallback` if it fails or is late. */
function within<Value>(waitMs: number, promise: Promise<Value>, fallback: Value): Promise<Value> {
  return new Promise((resolve) => {
    const timer = setTimeout(resolve, waitMs, fallback);
    void promise.then(resolve, () => resolve(fallback)).finally(() => clearTimeout(timer));
  });
}
