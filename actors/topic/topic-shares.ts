import { HostShares } from '../../core/limits/host-shares.ts';
import type { Limits } from '../../core/limits/limits.ts';
import { Shares, type Tenant, USER_SHARE } from '../../core/limits/shares.ts';
import type { TopicHoldings } from '../messages.ts';

/** Each of a user's topics counts as at least this part of its share, since wildcard readers must hold it too. */
const TOPICS_PER_USER = 1000;
const MAX_LEAST_TOPIC_BYTES = 16 * 1024;
const IDLE_TOPICS_PER_USER = 2000;
const MIN_PRESENCE_BYTES = 1024 * 1024;
/** The part of a shard's even part of a budget that other shards must know of. Less is far from a user's share. */
const NOTABLE_PART = USER_SHARE / 8;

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
  readonly hostHistory: HostShares;
  readonly hostStreams: HostShares;

  constructor({ historyMaxBytes, streamMaxOpen, streamMaxOpenPerTopic }: Limits, shardCount: number) {
    const shareBytes = historyMaxBytes * USER_SHARE;
    this.history = new Shares(shareBytes);
    this.openStreams = new Shares(Math.ceil((streamMaxOpen * USER_SHARE) / shardCount));
    this.presence = new Shares(Math.max(MIN_PRESENCE_BYTES, shareBytes / 4 / shardCount));
    this.leastTopicBytes = Math.min(MAX_LEAST_TOPIC_BYTES, Math.floor(shareBytes / TOPICS_PER_USER));
    this.streamsPerTopic = Math.ceil(streamMaxOpenPerTopic * USER_SHARE);
    this.hostHistory = new HostShares(this.history, (historyMaxBytes / shardCount) * NOTABLE_PART);
    this.hostStreams = new HostShares(this.openStreams, (streamMaxOpen / shardCount) * NOTABLE_PART);
  }

  allowsHistory(tenant: Tenant): boolean {
    return this.history.allows(tenant, this.hostHistory.heldElsewhereBy(tenant));
  }

  get hasUrgentNews(): boolean {
    return this.hostHistory.hasUrgentNews || this.hostStreams.hasUrgentNews;
  }

  /** What the other shards should know, if anything. */
  report(): TopicHoldings | undefined {
    const [history, streams] = [this.hostHistory.report(), this.hostStreams.report()];
    return (history ?? streams) && { history, streams };
  }

  hear(shard: number, { history, streams }: TopicHoldings): void {
    if (history) this.hostHistory.hear(shard, history);
    if (streams) this.hostStreams.hear(shard, streams);
  }

  shardLost(shard: number): void {
    this.hostHistory.shardLost(shard);
    this.hostStreams.shardLost(shard);
  }
}
