import { randomUUID } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Redis } from 'ioredis';
import type { Logger } from 'pino';
import { type Endpoint, nameOf, parseRedisUrl } from '../../redis/address.ts';
import { describeFailure, orIfRefused, type RedisAccess, retryDelayMs } from '../../redis/connect.ts';
import { CommonNode } from './common-node.ts';

/** How long a host that joins others holds back, so that it cannot overtake what they are still entering. */
const JOIN_DELAY_MS = 500;

export interface Arrival {
  readonly glob: string;
  readonly channel: string;
  readonly payload: Buffer;
  /** The same on every host, and different for each publish, even of equal payloads. */
  readonly key: string;
}

export interface ListenerOptions {
  readonly access: RedisAccess;
  readonly globs: readonly string[];
  readonly markChannel: string;
  readonly log: Logger;
  receive(arrival: Arrival): void;
  /** Comes before each link's arrivals. With `isFirst`, no host has heard what was published just before. */
  join(isFirst: boolean): void;
  /** Nothing that arrives from now on should enter before this has resolved. */
  hold(until: Promise<unknown>): void;
}

/**
 * Listens to Redis channels and numbers what it hears. One Redis server sends all its subscribers the
 * same messages in the same order. So each host that starts listening publishes a mark, and all count
 * from the latest mark: they agree on every message's key with no leader, and any of them may die.
 */
export class Listener {
  /** Resolves when it first listens. */
  readonly listening: Promise<void>;
  readonly #options: ListenerOptions;
  readonly #commonNode: CommonNode;
  readonly #watchdog: NodeJS.Timeout;
  readonly #counts = new Map<string, number>();
  /** Each of this host's links subscribes to it, so that one which Redis still takes for alive is not counted. */
  readonly #ownChannel: string;
  #redis: Redis | undefined;
  #mark: string | undefined;
  #onListening!: () => void;
  #attempts = 0;
  #isPaused = false;
  #isClosed = false;
  #hasWarned = false;
  /** Whether a search for the common node is under way, and whether another must follow it. */
  #search: 'none' | 'running' | 'stale' = 'none';

  constructor(options: ListenerOptions) {
    const { access, markChannel } = options;
    this.#options = options;
    this.#ownChannel = `${markChannel}:${randomUUID()}`;
    this.#commonNode = new CommonNode(access, parseRedisUrl(access.redisUrl), markChannel);
    this.listening = new Promise((resolve) => (this.#onListening = resolve));
    this.#watchdog = setInterval(() => this.#probe(), access.redisTimeout).unref();
    void this.#keepListening();
  }

  /** Leaves further messages with Redis, which drops the link if they outgrow its output buffer. */
  setPaused(isPaused: boolean): void {
    if (isPaused === this.#isPaused) return;
    this.#isPaused = isPaused;
    this.#redis?.stream?.[isPaused ? 'pause' : 'resume']();
  }

  close(): void {
    clearInterval(this.#watchdog);
    this.#isClosed = true;
    this.#redis?.disconnect();
  }

  async #keepListening(): Promise<void> {
    while (!this.#isClosed) {
      try {
        const node = await this.#commonNode.find();
        if (!this.#isClosed) await this.#listenAt(node);
      } catch (error) {
        this.#warn(error);
      }
      this.#redis?.disconnect();
      this.#redis = this.#mark = undefined;
      await sleep(retryDelayMs(this.#attempts++), undefined, { ref: false });
    }
  }

  /** Rejects when the link has gone. */
  async #listenAt(node: Endpoint): Promise<never> {
    const redis = (this.#redis = this.#commonNode.connect(node))
      .on('error', (error) => this.#warn(error))
      .on('messageBuffer', (channel: Buffer, mark: Buffer) => {
        if (String(channel) === this.#ownChannel) return;
        this.#restartCount(mark.toString('utf8', 0, 64));
        void this.#followOthers(redis, node);
      })
      .on('pmessageBuffer', (glob: string | Buffer, channel: Buffer, payload: Buffer) =>
        this.#hear(String(glob), String(channel), payload),
      );
    const ended = new Promise((resolve) => redis.once('end', resolve));
    await redis.connect();
    await this.#join(redis, node);
    await ended;
    throw new Error('The connection was closed');
  }

  async #join(redis: Redis, node: Endpoint): Promise<void> {
    const { globs, markChannel, log, join, hold } = this.#options;
    this.#isPaused = false;
    // Asked before subscribing, so that of hosts which come back together at least one finds nobody.
    const [, all = Infinity, , own = 0] = await redis
      .pubsub('NUMSUB', markChannel, this.#ownChannel)
      .catch(orIfRefused([]));
    const isFirst = Number(all) <= Number(own);
    join(isFirst);
    await redis.subscribe(this.#ownChannel).catch(orIfRefused(0));
    await redis.psubscribe(...globs);
    await redis.subscribe(markChannel);
    // A link that subscribes cannot publish on every Redis.
    const marking = this.#commonNode.ask(node, (other) => other.publish(markChannel, randomUUID()));
    hold(
      marking.then(
        (hosts) => hosts > 1 && sleep(JOIN_DELAY_MS, undefined, { ref: false }),
        () => {},
      ),
    );
    if ((await marking) === 1 && !isFirst) join(true);
    if (this.#hasWarned) log.info('Redis ingress is listening again');
    this.#hasWarned = false;
    this.#attempts = 0;
    this.#onListening();
  }

  /** A mark reaches every node. If its host has chosen another, as in a failover, the fewer hosts move. */
  async #followOthers(redis: Redis, node: Endpoint): Promise<void> {
    if (this.#search !== 'none') return void (this.#search = 'stale');
    do {
      this.#search = 'running';
      const common = await this.#commonNode.findAmongPeers().catch(() => undefined);
      if (common && nameOf(common) !== nameOf(node))
        this.#drop(redis, new Error(`The other hosts listen at ${nameOf(common)}`));
    } while ((this.#search as string) === 'stale');
    this.#search = 'none';
  }

  #restartCount(mark: string): void {
    this.#mark = mark;
    this.#counts.clear();
  }

  /** Each pattern has its own count, so hosts agree on those that they share while a setting is rolled out. */
  #hear(glob: string, channel: string, payload: Buffer): void {
    if (this.#mark === undefined || channel === this.#options.markChannel) return;
    const count = (this.#counts.get(glob) ?? 0) + 1;
    this.#counts.set(glob, count);
    this.#options.receive({ glob, channel, payload, key: `${this.#mark}:${count}:${glob}` });
  }

  /** A link that stalls without closing would otherwise look like a quiet channel. */
  #probe(): void {
    const redis = this.#redis;
    if (redis?.status !== 'ready' || this.#isPaused) return;
    redis.ping().catch((error) => this.#isPaused || this.#drop(redis, error));
  }

  #drop(redis: Redis, cause: unknown): void {
    if (redis.status !== 'ready') return;
    this.#warn(cause);
    redis.stream.destroy();
  }

  #warn(error: unknown): void {
    if (!this.#hasWarned && !this.#isClosed)
      this.#options.log.warn(
        { cause: describeFailure(error) },
        'Redis ingress is not listening, and this host misses what is published meanwhile',
      );
    this.#hasWarned = true;
  }
}
