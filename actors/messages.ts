import type { Failure } from '../core/errors.ts';
import type { Replay, ReplayRequest } from '../core/history/replay.ts';
import type { Unread } from '../core/history/unread.ts';
import type { Holdings } from '../core/limits/host-shares.ts';
import type { Tenant } from '../core/limits/shares.ts';
import type { Stamp } from '../core/message-id.ts';
import type { Draft, Message, Position } from '../core/message.ts';
import type { Member, PresenceSnapshot, PresenceUpdate } from '../core/presence.ts';
import type { Loss } from '../core/streams/loss.ts';
import type { StreamPage } from '../core/streams/stream-list.ts';
import type { Bulletin, Discovery, TopicInfo } from './bridge/bridge.ts';

/** Everything that one actor says to another. `replyTo` is a number that the sender's mailbox chose. */
export type ActorMessage =
  | ToTopic
  | ToFeed
  | { kind: 'query'; replyTo: number; query: Query }
  | { kind: 'answer'; replyTo: number; value: unknown }
  | { kind: 'receipt'; replyTo: number; stamp: Stamp }
  | { kind: 'refusal'; replyTo: number; failure: Failure }
  /** To the topic's shard. With `isPaid`, its producer has written to the stream, and so may end it for free. */
  | { kind: 'loss'; replyTo: number; loss: Loss; isPaid: boolean }
  | { kind: 'unwatch'; pattern: string }
  /** These members' connections have shown life: pairs of topic and client id. */
  | { kind: 'seen'; members: [topic: string, clientId: string][] }
  /** A change in the sender's connections that count against a limit's key. */
  | { kind: 'count'; key: string; change: number }
  | ({ kind: 'holdings' } & TopicHoldings)
  /** The host is full, and the sender has let another in for this user's streams: a place, or so many bytes. */
  | { kind: 'giveWay'; user: Tenant; need: 'place' | number }
  /** Wildcard readers must look for topics again. */
  | { kind: 'rediscover' }
  | { kind: 'bulletin'; bulletin: Bulletin }
  | { kind: 'streamOver'; producer: string; outcome: StreamOutcome };

/** To a topic actor, which is made if it does not exist. */
export type ToTopic =
  /** With a negative `replyTo`, only a refusal is answered. */
  | { kind: 'publish'; topic: string; draft: Draft; replyTo: number }
  /** How many of the sender's connections read the topic. `answer` marks the reply to `appeared`. */
  | { kind: 'interest'; topic: string; readers: number; named: number; answer: boolean; by?: Tenant }
  | { kind: 'join'; topic: string; member: Member }
  | { kind: 'leave'; topic: string; clientId: string }
  | { kind: 'streamAlive'; topic: string; streamId: string }
  | { kind: 'producerLeft'; topic: string; producer: string }
  /** Streams that readers saw open before the topic's shard died. Any that it no longer knows must end. */
  | { kind: 'orphans'; topic: string; streamIds: string[] };

/** From a topic actor to each shard that has readers of it. */
export type ToFeed =
  | { kind: 'deliver'; draft: Draft; stamp: Stamp }
  /** A topic that matches one of the shard's wildcards has its first message, which follows at once. */
  | { kind: 'appeared'; topic: string }
  /** Presence in a topic that has had no message, and that wildcard readers therefore do not hold. */
  | { kind: 'glimpse'; topic: string; glimpse: Glimpse }
  | { kind: 'retired'; topic: string }
  | { kind: 'gap'; topic: string; position: Position }
  | { kind: 'snapshot'; snapshot: PresenceSnapshot };

export type Glimpse = Message | PresenceSnapshot;

/** Who holds most in a shard's topics. A ledger that has not changed is left out. */
export interface TopicHoldings {
  readonly history: Holdings | undefined;
  readonly streams: Holdings | undefined;
}

/** What a shard finds for a wildcard. */
export interface Matches extends Discovery {
  readonly quiet: string[];
}

/** A topic at one point of its order. On the ring, exactly the later messages follow it. */
export interface TopicView extends Replay {
  readonly position: Position;
  readonly presence: PresenceSnapshot;
  readonly openStreams: string[];
  /** The replay starts at a time, and the topic may have had later messages in a life that is forgotten. */
  readonly uncertain: boolean;
}

export interface StreamOutcome {
  readonly topic: string;
  readonly stream_id: string;
  readonly status: 'completed' | 'failed' | 'cancelled' | 'superseded';
  readonly reason?: string | undefined;
  readonly code?: string | undefined;
  readonly message?: string | undefined;
  /** Only this producer has failed. The stream is still open, for its attempt to come back. */
  readonly isInterruption?: boolean;
}

export interface ShardStats {
  readonly shard: number;
  readonly connections: number;
  readonly topics: number;
  readonly published: number;
  readonly delivered: number;
  readonly history_bytes: number;
  readonly ring_bytes: number;
  readonly load: number;
}

/** Questions for a topic actor, each as what is asked and what is answered. */
export interface TopicQueries {
  read: [{ request: ReplayRequest }, TopicView];
  members: [{ limit: number }, PresenceSnapshot];
  /** Updates one member, or without `clientId` all of a user's. */
  updateMembers: [{ userId: string; clientId: string | undefined; update: PresenceUpdate }, Member[]];
  /** JSON text. */
  stream: [{ streamId: string }, string];
  /** JSON text: a page of the topic's streams, newest first. */
  streams: [StreamPage, string];
  /** All of a stream's messages, merged. */
  streamLog: [{ streamId: string }, Message[]];
  /** Those that its pipes wrote. */
  pipedLog: [{ streamId: string }, Message[]];
  /** Whether this sender's attempt has the stream open. */
  hasAttempt: [{ streamId: string; attempt: string; sender: string }, boolean];
  /** Whether a stream that `producer` would complete with this `data` shows that it lost a message. */
  hasLost: [{ streamId: string; producer: string; data: string }, boolean];
  cancel: [{ streamId: string; reason: string; sender: string }, StreamOutcome['status']];
  /** Moves a reader's marker forward if `markId` is given, and counts what follows it. */
  unread: [
    { reader: string; sender: string; markId: string | undefined; types: readonly string[] | undefined },
    Unread & { markerId: string | undefined },
  ];
  /** Charges a stream that the server is about to write to the user who asks. */
  sponsor: [{ streamId: string }, null];
  erase: [unknown, null];
}

/** Questions for a shard as a whole. */
export interface ShardQueries {
  /** Lists the matching topics. With `watch`, later ones are announced with `appeared`. */
  discover: [{ pattern: string; since: number | undefined; watch: boolean }, Matches];
  list: [{ prefix: string; limit: number }, TopicInfo[]];
  /** A time up to which the shard's topics have sent all their messages. */
  mark: [unknown, number];
  /** Counts a connection against `key` if it stays within `limit`. */
  admit: [{ key: string; limit: number }, boolean];
  /** Answered once the bulletins that came before it have taken effect. */
  obeyed: [unknown, null];
  stats: [unknown, ShardStats];
}

/** `by` is the user who asks, in whose turn it is answered. */
export type TopicQuery = {
  [Name in keyof TopicQueries]: { ask: Name; topic: string; by?: Tenant | undefined } & TopicQueries[Name][0];
}[keyof TopicQueries];
export type ShardQuery = {
  [Name in keyof ShardQueries]: { ask: Name } & ShardQueries[Name][0];
}[keyof ShardQueries];
export type Query = TopicQuery | ShardQuery;
export type Answer<Asked extends Query> = (TopicQueries & ShardQueries)[Asked['ask']][1];
