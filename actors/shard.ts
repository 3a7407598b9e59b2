import { monotonicFactory } from 'ulid';
import type { AccessPolicy } from '../core/access/identity.ts';
import { RingcastError } from '../core/errors.ts';
import type { Limits } from '../core/limits/limits.ts';
import type { RateTable } from '../core/limits/rate-table.ts';
import { isUser, USER_SHARE } from '../core/limits/shares.ts';
import type { AdmissionControl } from './admission-control.ts';
import { Quotas } from './quotas.ts';
import type { Bridge, BridgeHost } from './bridge/bridge.ts';
import { Bulletins } from './bulletins.ts';
import { Connections } from './connection/connections.ts';
import { Feeds } from './connection/feeds.ts';
import { Flusher } from './flusher.ts';
import { Mailbox, type MailboxOwner } from './mailbox.ts';
import type { ActorMessage, Query, ShardQuery, ShardStats, TopicQuery } from './messages.ts';
import type { Counters, ShardObserver } from './observer.ts';
import { Producers } from './publishing/producers.ts';
import type { Reply } from './reply.ts';
import type { Board } from './ring/board.ts';
import type { Mesh, RingPair } from './ring/mesh.ts';
import { type Runtime, TICK_MS } from './runtime.ts';
import { answeredBytes, answerTopicQuery } from './topic/topic-queries.ts';
import { Topics } from './topic/topics.ts';
import { Turns, WORK_MS } from './turns.ts';

/** Small questions can have large answers, so they are refused while this much waits for the asker. */
const MAX_UNREAD_ANSWER_BYTES = 32 * 1024 * 1024;

export interface ShardOptions {
  readonly hostId: string;
  readonly mesh: Mesh;
  readonly rates: RateTable;
  readonly limits: Limits;
  readonly access: AccessPolicy;
  /** Without it, nothing is refused for lack of room. */
  readonly admission?: AdmissionControl;
  readonly runtime: Runtime;
  readonly createBridge: (host: BridgeHost) => Bridge;
  /** The share of recent time that this thread was busy. */
  readonly load: () => number;
  /** The part of a core that the shard can count on, where shards outnumber cores. */
  readonly coreShare?: number;
  /** An actor threw, so the shard's state can no longer be trusted. */
  readonly fail: (error: unknown) => void;
}

/**
 * One thread's share of the server: some of the connections, and the topics that hash to it. It wires the
 * two sides, which know each other only through the mailbox.
 */
export class Shard implements MailboxOwner {
  readonly index: number;
  readonly hostId: string;
  readonly board: Board;
  readonly rates: RateTable;
  readonly limits: Limits;
  readonly access: AccessPolicy;
  readonly runtime: Runtime;
  readonly mailbox: Mailbox;
  readonly admission: AdmissionControl | undefined;
  readonly turns: Turns;
  readonly bridge: Bridge;
  readonly topics: Topics;
  readonly feeds: Feeds;
  readonly connections: Connections;
  readonly quotas: Quotas;
  readonly bulletins: Bulletins;
  readonly producers: Producers;
  readonly observer: ShardObserver = {};
  readonly counters: Counters = { published: 0, delivered: 0 };
  readonly fail: (error: unknown) => void;
  /** A new ULID. */
  readonly newId: () => string;
  readonly #mesh: Mesh;
  readonly #flusher: Flusher;
  readonly #load: () => number;
  /** How often each peer has been replaced. An answer must not go to the successor of the one who asked. */
  readonly #generations: number[];
  #cancelTick: (() => void) | undefined;

  constructor(options: ShardOptions) {
    const { hostId, mesh, rates, limits, access, admission, runtime } = options;
    const { board } = mesh;
    const { observer, counters } = this;
    const nextUlid = monotonicFactory(runtime.random);
    const newId = (this.newId = () => nextUlid(runtime.now()));
    const scheduleFlush = (): void => this.scheduleFlush();
    this.index = mesh.index;
    this.hostId = hostId;
    this.board = board;
    this.rates = rates;
    this.limits = limits;
    this.access = access;
    this.admission = admission;
    this.runtime = runtime;
    this.fail = options.fail;
    this.#mesh = mesh;
    this.#load = options.load;
    this.#generations = new Array<number>(board.shardCount).fill(0);

    const mailbox = (this.mailbox = new Mailbox(mesh, this, runtime.random()));
    this.bulletins = new Bulletins({ mailbox, runtime });
    const timeShare = limits.rateLimitUser > 0 ? USER_SHARE * (options.coreShare ?? 1) : 1;
    const turns = (this.turns = new Turns(runtime, timeShare, () => this.#flusher.hurry()));
    const bridge = (this.bridge = options.createBridge({
      announce: (topic) => this.topics.actor(topic).follow(),
      rediscover: () => mailbox.broadcast({ kind: 'rediscover' }),
      bulletin: (bulletin) => this.bulletins.receive(bulletin),
      scheduleFlush,
      vacated: (topic) => observer.occupancy?.(topic, false),
    }));
    const common = { mailbox, runtime, limits, observer };
    this.topics = new Topics({ ...common, hostId, board, bridge, counters });

    const quotas = (this.quotas = new Quotas({ mailbox, bridge }));
    const producers = (this.producers = new Producers(hostId, mesh.index));
    const feeds = (this.feeds = new Feeds({ ...common, access, counters, scheduleFlush }));
    const connections = (this.connections = new Connections({
      ...common,
      board,
      rates,
      access,
      admission,
      quotas,
      producers,
      turns,
      feeds,
      newId,
      scheduleFlush,
      settledAt: (now) => bridge.settledAt(now),
    }));
    const afterFlush = (): void => this.topics.exchange();
    this.#flusher = new Flusher({ runtime, mesh, mailbox, feeds, connections, bridge, afterFlush });
  }

  /** What waits in this shard's rings. */
  get ringBytes(): number {
    return this.#mesh.depthBytes;
  }

  /** Starts the one timer that all the shard's actors share. */
  start(): void {
    const now = this.runtime.now();
    this.#cancelTick = this.runtime.after(TICK_MS, () => this.start());
    this.board.set(this.index, 'lastTickAt', now);
    this.observer.ticked?.();
    this.connections.tick(now);
    this.topics.tick(now);
    this.feeds.tick(now);
    this.turns.tick(now);
  }

  /** Polls the rings whenever the bell rings, until `stop`. */
  listen(): void {
    if (this.#cancelTick === undefined) return;
    this.poll();
    const ring = this.board.nextRing(this.index);
    if (ring) void ring.then(() => this.listen());
    else this.runtime.defer(() => this.listen());
  }

  poll(): void {
    this.mailbox.poll();
    this.scheduleFlush();
  }

  async stop(): Promise<void> {
    this.#cancelTick?.();
    this.#cancelTick = undefined;
    this.board.ring(this.index);
    await this.bridge.close();
  }

  scheduleFlush(): void {
    this.#flusher.schedule();
  }

  /** For the middle of a crowd of input: what other shards have sent need not wait for its end. */
  hurry(): void {
    this.mailbox.poll();
    this.#flusher.hurry();
  }

  sourceRead(): void {
    this.#flusher.sourceRead();
  }

  /** A peer has died, and these new rings lead to its successor. */
  peerReplaced(peer: number, rings: RingPair): void {
    this.#generations[peer]!++;
    this.#mesh.connect(peer, rings);
    this.mailbox.abandon(peer);
    this.topics.shardLost(peer);
    this.quotas.shardReplaced(peer);
    this.feeds.shardReplaced(peer);
    this.producers.shardLost(peer);
    this.poll();
  }

  receive(from: number, message: ActorMessage): void {
    switch (message.kind) {
      case 'deliver':
      case 'appeared':
      case 'glimpse':
      case 'retired':
      case 'gap':
      case 'snapshot':
        return this.feeds.receive(message);
      case 'publish':
      case 'interest':
      case 'join':
      case 'leave':
      case 'streamAlive':
      case 'producerLeft':
      case 'orphans':
        return this.topics.receive(from, message);
      case 'receipt':
        return this.mailbox.settle(message.replyTo, message.stamp);
      case 'answer':
        return this.mailbox.settle(message.replyTo, message.value);
      case 'refusal':
        return this.mailbox.settle(message.replyTo, RingcastError.from(message.failure));
      case 'query':
        return this.#answer(from, message.query, message.replyTo);
      case 'loss':
        return this.#lose(from, message);
      case 'unwatch':
        return this.topics.unwatch(message.pattern, from);
      case 'holdings':
        return this.topics.shares.hear(from, message);
      case 'giveWay':
        return void this.topics.streamEviction.giveWay(message.user, message.need);
      case 'rediscover':
        return this.feeds.rediscover();
      case 'seen':
        for (const [topic, clientId] of message.members)
          this.topics.find(topic)?.roster?.seen(clientId, this.runtime.now());
        return;
      case 'bulletin':
        return void this.bulletins.receive(message.bulletin);
      case 'count':
        return this.quotas.count(from, message.key, message.change);
      case 'streamOver':
        return this.producers.streamOver(message.producer, message.outcome);
      default:
        return message satisfies never;
    }
  }

  /** Returns a check for whether a peer has been replaced since this call. */
  watchPeer(peer: number): () => boolean {
    const generation = this.#generations[peer];
    return () => this.#generations[peer] !== generation;
  }

  /** A user hears back in its turn, as with a query, since no rate limit holds back what has been refused. */
  #lose(from: number, { loss, isPaid, replyTo }: Extract<ActorMessage, { kind: 'loss' }>): void {
    const answer = (): void => this.mailbox.send(from, { kind: 'answer', replyTo, value: null });
    this.topics.lose(loss, isPaid, () =>
      isUser(loss.sender) ? this.turns.run(loss.sender, answer) : answer(),
    );
  }

  #answer(from: number, query: Query, replyTo: number): void {
    const isStale = this.watchPeer(from);
    const reply: Reply<unknown> = (value) => {
      if (isStale()) return;
      if ('by' in query && query.by !== undefined)
        this.turns.spend(query.by, WORK_MS.replayed(answeredBytes(value)));
      if (value instanceof RingcastError) this.mailbox.refuse(from, replyTo, value);
      else this.mailbox.send(from, { kind: 'answer', replyTo, value });
    };
    // A refusal of `obeyed` would be taken for the shard's death, and so for obedience.
    const mayRefuse = from !== this.index && query.ask !== 'obeyed';
    if (mayRefuse && this.#mesh.writer(from).stagedBytes > MAX_UNREAD_ANSWER_BYTES) {
      reply(new RingcastError('unavailable', 'The server is overloaded with replays; try again'));
    } else if ('topic' in query) {
      const inTurn = (task: () => void): void => this.#inTurn(from, query, task);
      answerTopicQuery(this.topics.actor(query.topic), query, this.runtime.now, inTurn, reply);
    } else {
      this.#answerForShard(from, query, isStale).then(reply, (error) =>
        error instanceof RingcastError ? reply(error) : this.fail(error),
      );
    }
  }

  /** A user's answers also wait for the ring, so that they never fill it for everybody. */
  #inTurn(from: number, query: TopicQuery, task: () => void): void {
    if (query.by === undefined) return task();
    this.turns.run(query.by, () => {
      const room = this.mailbox.room(from);
      if (room === undefined) task();
      else room.then(() => this.#inTurn(from, query, task)).catch(this.fail);
    });
  }

  async #answerForShard(from: number, query: ShardQuery, isStale: () => boolean): Promise<unknown> {
    switch (query.ask) {
      case 'discover':
        return this.topics.discover(query.pattern, query.since, query.watch ? from : undefined);
      case 'list':
        return this.topics.list(query.prefix, query.limit);
      case 'mark':
        return this.bridge.settledAt(this.runtime.now());
      case 'admit':
        return this.quotas.admit(from, query.key, query.limit, isStale);
      case 'obeyed':
        return this.bulletins.obeyed();
      case 'stats':
        return this.#stats();
      default:
        return query satisfies never;
    }
  }

  #stats(): ShardStats {
    return {
      shard: this.index,
      connections: this.connections.count,
      topics: this.topics.count,
      ...this.counters,
      history_bytes: this.topics.budget.sizeBytes,
      ring_bytes: this.ringBytes,
      load: this.#load(),
    };
  }
}
