import type { RingcastError } from '../../core/errors.ts';
import type { History } from '../../core/history/history.ts';
import type { Tenant } from '../../core/limits/shares.ts';
import type { Stamp } from '../../core/message-id.ts';
import type { Draft, Position } from '../../core/message.ts';
import type { Member } from '../../core/presence.ts';
import type { Loss } from '../../core/streams/loss.ts';
import type { Reply } from '../reply.ts';

/**
 * What gives each topic one order, and joins this host to any others. Each shard has its own, for the
 * topics and keys that it is home to. A failure is always a retryable `unavailable`.
 */
export interface Bridge {
  /** Whether publishes can be ordered just now, in some topics at least. */
  readonly isReady: boolean;
  /** The same for each part of the topics, where the parts can fail apart. */
  readonly partitionsReady?: readonly boolean[];
  /** Whether so many appends are in flight that publishers should wait. */
  readonly isBusy: boolean;
  /** Whether `append` may be given a bundle. */
  readonly takesBundles?: boolean;
  /** Whether a topic's history lasts only on the hosts that follow it, although there are others. */
  readonly forgetsHistory?: boolean;
  /** Sends what has been appended, now rather than after the shard has written to its sockets. */
  flush?(): void;
  /** Brings back the topics that an earlier run saved. It is called once, before the shard serves. */
  restore?(announce: BridgeHost['announce']): Promise<void>;
  link(topic: string, listener: TopicListener): TopicLink;
  /**
   * Lists this shard's topics that match and have no link here. With `since`, also says what has been
   * forgotten that had messages after that time. See `TopicLink.mayHaveLost` for 0.
   */
  discover(pattern: string, since: number | undefined): Promise<Discovery>;
  /** Until `unwatch`, this shard's matching topics that start on other hosts go to `BridgeHost.announce`. */
  watch(pattern: string): Promise<void>;
  unwatch(pattern: string): void;
  /** Completes this shard's part of the topic list with what other hosts know. */
  listTopics(prefix: string, limit: number, here: TopicInfo[]): Promise<TopicInfo[]>;
  /** A time up to which every message of a followed or watched topic has reached its listener. */
  settledAt(now: number): number;
  /** Tells other hosts how many connections this host holds for a limit's key. */
  shareConnections(key: string, count: number): void;
  /** How many they hold, as of a few seconds ago at most. Never fails: what is unknown counts as none. */
  connectionsElsewhere(key: string): Promise<number>;
  /**
   * Sends a bulletin to `BridgeHost.bulletin` of every shard on the other hosts, and resolves once it has taken
   * effect on all that are alive. Fails, naming the cause, if that is not known within `patienceMs`.
   */
  post(bulletin: Bulletin, patienceMs: number): Promise<void>;
  close(): Promise<void>;
}

/** What a bridge may ask of its shard. */
export interface BridgeHost {
  /** Makes the topic's actor, if there is none, and has it follow the topic. */
  announce(topic: string): void;
  /** Topics may have started and ended unseen: wildcard readers must look again. */
  rediscover(): void;
  /** May repeat. One that is still kept also reaches a shard that starts later. */
  bulletin(bulletin: Bulletin): Effect;
  /** A host has gone that had the topic's last named readers. One shard of one host is told. */
  vacated(topic: string): void;
  /** `isBusy` has changed. */
  scheduleFlush(): void;
}

/** One topic's side of the bridge. Callbacks may run before the call returns. */
export interface TopicLink {
  /** Whether the listener is hearing all that happens in the topic, on any host. */
  readonly isCurrent: boolean;
  /** Whether, if this link closed now, the topic's next message would bring its actor back for a wildcard. */
  readonly willBeAnnounced: boolean;
  /**
   * Whether the topic may have had messages after this time that the listener was never told of: in a life
   * that is forgotten, or before the records began. 0 asks for whatever is kept, so the latter does not count.
   */
  mayHaveLost(since: number): boolean;
  /**
   * Gives the draft its place, after those appended before it. A repeated idempotency key gets the first
   * stamp, and a stream's fence may refuse. A transient draft gets offset 0.
   */
  append(draft: Draft, done: Reply<Stamp>): void;
  /**
   * Follows the topic from now on, and calls back, in order, once the listener has everything that was
   * acknowledged to anyone before this call. A follower gets each entry once, in order, or a `skip`.
   */
  sync(done: (error?: RingcastError) => void): void;
  /** Nobody here reads the topic any more. A later `sync` catches up. */
  unfollow(): void;
  /** How many connections on this host subscribe to the topic by name. */
  setReaders(count: number): void;
  /** Tells other hosts of a member here. It lasts until `withdrawMember`, or until this shard dies. */
  shareMember(member: Member): void;
  /** Only `last_seen` has changed, which other hosts need not learn at once. */
  memberSeen(member: Member): void;
  withdrawMember(clientId: string): void;
  /** Best effort, to the followers on other hosts. */
  signal(signal: Signal): void;
  /** Answers with where the marker stands. */
  marker(move: MarkerMove, done: Reply<string | undefined>): void;
  /** Forgets the log everywhere, by starting a new epoch. */
  erase(done: (error?: RingcastError) => void): void;
  close(): void;
  /** After `close`: if the topic has had no message and has no reader anywhere, nothing of it need be kept. */
  discard?(): void;
}

export interface MarkerMove {
  readonly reader: string;
  /** The message that the reader's marker moves forward to, if any. */
  readonly markId?: string | undefined;
  /** The user who asks. Absent for a service. */
  readonly by?: Tenant | undefined;
}

export interface TopicListener {
  /** Present from the first `restart`. */
  readonly history: History | undefined;
  /** Whom the topic is charged to. */
  readonly account?: { readonly tenant: Tenant };
  /**
   * The log starts over. This precedes the first entry. Each of `priorEpochs` is an earlier epoch that has the
   * same messages as this one, up to its offset.
   */
  restart(epoch: string, priorEpochs?: readonly Position[]): void;
  /** Messages up to this offset exist that the listener will not get. With `isNews`, its readers were owed them. */
  skip(offset: number, timestamp: number, isNews: boolean): void;
  entry(draft: Draft, stamp: Stamp): void;
  /** An entry from before the listener's time: history, and no news to any reader or producer. */
  restore(draft: Draft, stamp: Stamp): void;
  /** `history` has been filled from a saved log. `openings` stand for the first message of each open stream. */
  loaded(priorEpochs: readonly Position[], openings: readonly Draft[]): void;
  /** Only these open streams can go on. The `orphaned` among them have lost their producer's host. */
  openStreams(whole: readonly string[], orphaned: readonly string[]): void;
  isStreaming(streamId: string): boolean;
  /** A member on another host joined or changed. */
  memberElsewhere(member: Member): void;
  memberLeftElsewhere(clientId: string): void;
  signal(signal: Signal): void;
  /** The topic got its first named reader on any host, or lost its last. Only one host is told. */
  occupancy(occupied: boolean): void;
}

export type Signal =
  | { kind: 'alive'; streamId: string }
  | { kind: 'watched' }
  /** A message was refused when the topic stood at `after`, and its stream may go on through any host. */
  | { kind: 'loss'; loss: Loss; after: Position }
  /** To the host that holds the member. */
  | { kind: 'update'; member: Member };

export interface Discovery {
  readonly topics: string[];
  /** Topics that have members and have had no message. They are not among `topics`. */
  readonly quiet?: string[];
  /** Topics that had messages after `since`, and have been forgotten. */
  readonly lost: string[];
  /** There may be more such topics, whose names are forgotten too. */
  readonly uncertain: boolean;
}

export interface TopicInfo {
  readonly topic: string;
  readonly subscribers: number;
  readonly members: number;
  readonly messages: number;
  readonly epoch: string | null;
  readonly offset: number;
  readonly last_message_at: number | null;
}

/** An instruction for every shard of every host. A later one with the same key replaces an earlier one. */
export interface Bulletin {
  readonly key: string;
  readonly body: string;
  /** Unix ms; 0 for one that concerns only the shards running now. */
  readonly keepUntil: number;
  /** This shard was away when it was posted, and so the host's other shards may still be. */
  readonly isMissed?: boolean;
}

/** A promise, if a bulletin takes effect only later. It never rejects, and resolves to the reason if it took none. */
export type Effect = Promise<string | undefined> | undefined;
