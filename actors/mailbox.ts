import { RingcastError } from '../core/errors.ts';
import { hashText } from '../core/hash.ts';
import type { Draft } from '../core/message.ts';
import type { Loss } from '../core/streams/loss.ts';
import { Bundle } from './publishing/bundle.ts';
import { OpenBundles } from './publishing/open-bundles.ts';
import type { ActorMessage, Answer, Query, ShardQuery, ToTopic, TopicQuery } from './messages.ts';
import { promised, type Reply } from './reply.ts';
import { decodeRecord, encodeRecord } from './ring/codec.ts';
import { type Head, SentHeads } from './ring/heads.ts';
import type { Mesh } from './ring/mesh.ts';

export interface MailboxOwner {
  receive(from: number, message: ActorMessage): void;
  scheduleFlush(): void;
  /** A handler threw. The shard's state may be wrong from here on. */
  fail(error: unknown): void;
}

/** The shard that is home to a topic, or to any other key. */
export function homeOf(key: string, shardCount: number): number {
  return shardCount === 1 ? 0 : hashText(key) % shardCount;
}

/** How a shard's actors reach any actor. Between two shards, and within one, messages keep their order. */
export class Mailbox {
  readonly index: number;
  readonly shardCount: number;
  /** Anything else for a bundle's topic sends the bundle on first, which keeps the order. */
  readonly bundles = new OpenBundles((bundle) => {
    const { home, topic, replyTo } = bundle;
    this.send(home, { kind: 'publish', topic, draft: bundle.toDraft(), replyTo });
  });
  readonly #mesh: Mesh;
  readonly #owner: MailboxOwner;
  /** By peer, for the rings to it and from it. */
  readonly #sentHeads: (SentHeads | undefined)[] = [];
  readonly #receivedHeads: Head[][] = [];
  readonly #local: ActorMessage[] = [];
  #handling = false;
  readonly #replies = new Map<number, { to: number; reply: Reply<never> }>();
  #lastReplyId: number;
  readonly #waitingForRoom = new Map<number, { room: Promise<void>; resolve: () => void }>();

  /** `random` starts the reply ids apart from a dead predecessor's, whose late answers so find nobody. */
  constructor(mesh: Mesh, owner: MailboxOwner, random: number) {
    this.#lastReplyId = Math.floor(random * 2 ** 29);
    this.index = mesh.index;
    this.shardCount = mesh.board.shardCount;
    this.#mesh = mesh;
    this.#owner = owner;
  }

  homeOf(key: string): number {
    return homeOf(key, this.shardCount);
  }

  send(to: number, message: ActorMessage): void {
    if (to !== this.index) {
      const ring = this.#mesh.writer(to);
      encodeRecord(message, ring, (this.#sentHeads[to] ??= new SentHeads(ring.capacityBytes)));
      this.#owner.scheduleFlush();
    } else if (this.#handling) {
      this.#local.push(message);
    } else {
      this.#handle(to, message);
    }
  }

  /** Sends a message to its topic: at once if it wants an answer, and otherwise in a bundle. */
  publish(home: number, draft: Draft, replyTo: number): void {
    const { topic, data } = draft;
    const suits = Bundle.suits(draft, replyTo);
    const open = this.bundles.find(topic);
    if (suits && open?.takes(replyTo, draft.type, draft.ttl, draft.stream?.id, data.length))
      return open.add(data, 0, data.length);
    this.bundles.send(open);
    if (!suits) return this.send(home, { kind: 'publish', topic, draft, replyTo });
    this.bundles.add(new Bundle(draft, home, replyTo));
    this.#owner.scheduleFlush();
  }

  tell(message: ToTopic, home = this.homeOf(message.topic)): void {
    this.#sendBundle(message.topic);
    this.send(home, message);
  }

  /** Resolves once the topic's shard knows of it, or has died. */
  report(loss: Loss, isPaid: boolean): Promise<unknown> {
    const home = this.homeOf(loss.topic);
    this.#sendBundle(loss.topic);
    return new Promise((done) =>
      this.send(home, { kind: 'loss', replyTo: this.expect(home, done), loss, isPaid }),
    );
  }

  broadcast(message: ActorMessage): void {
    for (let to = 0; to < this.shardCount; to++) this.send(to, message);
  }

  /** Returns the `replyTo` under which `reply` waits for one answer from shard `to`. */
  expect<Value>(to: number, reply: Reply<Value>): number {
    this.#replies.set(++this.#lastReplyId, { to, reply });
    return this.#lastReplyId;
  }

  /** Returns a `replyTo` that any number of publishes may share, to hear of refusals only. */
  expectRefusals(onRefusal: (error: RingcastError) => void): number {
    this.#replies.set(-++this.#lastReplyId, { to: -1, reply: onRefusal });
    return -this.#lastReplyId;
  }

  forget(replyTo: number): void {
    this.#replies.delete(replyTo);
  }

  settle(replyTo: number, result: unknown): void {
    const waiting = this.#replies.get(replyTo);
    if (replyTo > 0) this.#replies.delete(replyTo);
    waiting?.reply(result as never);
  }

  refuse(to: number, replyTo: number, error: RingcastError): void {
    this.send(to, { kind: 'refusal', replyTo, failure: error.toJSON() });
  }

  request<Asked extends Query>(to: number, query: Asked, reply: Reply<Answer<Asked>>): void {
    if ('topic' in query) this.#sendBundle(query.topic);
    this.send(to, { kind: 'query', replyTo: this.expect(to, reply), query });
  }

  async ask<Asked extends Query>(to: number, query: Asked): Promise<Answer<Asked>> {
    await this.room(to);
    return promised((reply) => this.request(to, query, reply));
  }

  askTopic<Asked extends TopicQuery>(query: Asked): Promise<Answer<Asked>> {
    return this.ask(this.homeOf(query.topic), query);
  }

  askAll<Asked extends ShardQuery>(query: Asked): Promise<Answer<Asked>[]> {
    return Promise.all(Array.from({ length: this.shardCount }, (_, to) => this.ask(to, query)));
  }

  /** What new work for shard `to` must wait for, if anything. This is how a full ring holds a socket back. */
  room(to: number): Promise<void> | undefined {
    // While some wait, newcomers queue behind them, so that nobody overtakes their own earlier message.
    const waiting = this.#waitingForRoom.size > 0 ? this.#waitingForRoom.get(to) : undefined;
    if (waiting !== undefined || this.#mesh.hasRoom(to)) return waiting?.room;
    let resolve!: () => void;
    const room = new Promise<void>((done) => (resolve = done));
    this.#waitingForRoom.set(to, { room, resolve });
    return room;
  }

  /** Handles whatever the rings hold. */
  poll(): void {
    this.#mesh.poll((from, bytes, start, end) =>
      this.#handle(from, decodeRecord(bytes, start, end, (this.#receivedHeads[from] ??= []))),
    );
  }

  releaseWaiters(): void {
    for (const [to, { resolve }] of this.#waitingForRoom) {
      if (!this.#mesh.hasRoom(to)) continue;
      this.#waitingForRoom.delete(to);
      resolve();
    }
  }

  /** Fails every request that a dead shard will never answer. Call it before anything is sent to its successor. */
  abandon(peer: number): void {
    this.#sentHeads[peer] = undefined;
    for (const [replyTo, { to }] of [...this.#replies]) {
      if (to === peer)
        this.settle(
          replyTo,
          new RingcastError('unavailable', 'A shard of the server was replaced; try again'),
        );
    }
  }

  #sendBundle(topic: string): void {
    this.bundles.send(this.bundles.find(topic));
  }

  /** Each message runs to its end before the next begins, so no actor is ever re-entered by one. */
  #handle(from: number, message: ActorMessage): void {
    const local = this.#local;
    this.#handling = true;
    try {
      this.#owner.receive(from, message);
      for (let index = 0; index < local.length; index++) this.#owner.receive(this.index, local[index]!);
    } catch (error) {
      this.#owner.fail(error);
    }
    while (local.length > 0) local.pop();
    this.#handling = false;
  }
}
