import type { Limits } from '../../core/limits/limits.ts';
import { isUser, Shares, type Tenant, USER_SHARE } from '../../core/limits/shares.ts';

/** Each of a user's topics counts as at least this part of its share, since wildcard readers must hold it too. */
const TOPICS_PER_USER = 1000;
const MAX_LEAST_TOPIC_BYTES = 16 * 1024;
const IDLE_TOPICS_PER_USER = 2000;
const MIN_PRESENCE_BYTES = 1024 * 1024;

/** A stream that a user writes or has caused. */
export interface HeldStream<Topic> {
  readonly topic: Topic;
  readonly id: string;
  /** The time by which it must have opened. */
  readonly opensBy: number;
}

/** Who holds what in the topics of one shard. */
export class TopicShares<Topic> {
  /** Bytes of the topics that have had messages. A user's share of them is for the whole host. */
  readonly history: Shares<Topic>;
  /** The topics that have neither messages nor named readers, and are kept for a reader's return. */
  readonly idle = new Shares<Topic>(IDLE_TOPICS_PER_USER);
  readonly openStreams: Shares<HeldStream<Topic>>;
  /** Heap of members' status and metadata. */
  readonly presence: Shares;
  readonly leastTopicBytes: number;
  readonly streamsPerTopic: number;
  readonly #shardCount: number;
  /** What the other shards have said of their larger users. */
  readonly #elsewhere = new Map<number, ReadonlyMap<Tenant, number>>();
  #hasReported = false;

  constructor({ historyMaxBytes, streamMaxOpen, streamMaxOpenPerTopic }: Limits, shardCount: number) {
    const shareBytes = historyMaxBytes * USER_SHARE;
    this.history = new Shares(shareBytes);
    this.openStreams = new Shares(Math.ceil((streamMaxOpen * USER_SHARE) / shardCount));
    this.presence = new Shares(Math.max(MIN_PRESENCE_BYTES, shareBytes / 4 / shardCount));
    this.leastTopicBytes = Math.min(MAX_LEAST_TOPIC_BYTES, Math.floor(shareBytes / TOPICS_PER_USER));
    this.streamsPerTopic = Math.ceil(streamMaxOpenPerTopic * USER_SHARE);
    this.#shardCount = shardCount;
  }

  allowsHistory(tenant: Tenant): boolean {
    let elsewhereBytes = 0;
    for (const held of this.#elsewhere.values()) elsewhereBytes += held.get(tenant) ?? 0;
    return this.history.allows(tenant, elsewhereBytes);
  }

  /** What the other shards should know, if anything. The users that it leaves out are far from their share. */
  report(): [Tenant, number][] | undefined {
    const least = this.history.userShare / this.#shardCount / 8;
    const users = this.history.holders(least).filter(([tenant]) => isUser(tenant));
    const isNews = users.length > 0 || this.#hasReported;
    this.#hasReported = users.length > 0;
    return isNews ? users : undefined;
  }

  hear(shard: number, report: readonly [Tenant, number][]): void {
    if (report.length > 0) this.#elsewhere.set(shard, new Map(report));
    else this.#elsewhere.delete(shard);
  }
}
