import { randomUUID } from 'node:crypto';
import { Redis } from 'ioredis';
import type { Logger } from 'pino';
import { parseRedisUrl } from '../../redis/address.ts';
import { describeFailure, type RedisAccess, retryDelayMs, serverOptions } from '../../redis/connect.ts';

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
  readonly #redis: Redis;
  readonly #watchdog: NodeJS.Timeout;
  readonly #counts = new Map<string, number>();
  #mark: string | undefined;
  #onListening!: () => void;
  #isPaused = false;
  #hasWarned = false;

  constructor(options: ListenerOptions) {
    this.#options = options;
    this.listening = new Promise((resolve) => (this.#onListening = resolve));
    this.#redis = this.#connect(retryDelayMs)
      .on('ready', () => this.#join().catch((error) => this.#reconnect(error)))
      .on('close', () => (this.#mark = undefined))
      .on('messageBuffer', (_channel: Buffer, mark: Buffer) =>
        this.#restartCount(mark.toString('utf8', 0, 64)),
      )
      .on('pmessageBuffer', (glob: string | Buffer, channel: Buffer, payload: Buffer) =>
        this.#hear(String(glob), String(channel), payload),
      );
    this.#watchdog = setInterval(() => this.#probe(), options.access.redisTimeout).unref();
  }

  /** Leaves further messages with Redis, which drops the link if they outgrow its output buffer. */
  setPaused(isPaused: boolean): void {
    if (isPaused === this.#isPaused) return;
    this.#isPaused = isPaused;
    this.#redis.stream?.[isPaused ? 'pause' : 'resume']();
  }

  close(): void {
    clearInterval(this.#watchdog);
    this.#hasWarned = true;
    this.#redis.disconnect();
  }

  /** A cluster relays every publish to every node, but in no one order, so all hosts listen at the same node. */
  #connect(retryStrategy: (attempt: number) => number | null): Redis {
    const { access } = this.#options;
    const address = parseRedisUrl(access.redisUrl);
    const [first] = address.endpoints.toSorted(
      (one, other) => one.host.localeCompare(other.host) || one.port - other.port,
    );
    const own = {
      retryStrategy,
      commandTimeout: access.redisTimeout,
      autoResubscribe: false,
      autoResendUnfulfilledCommands: false,
    };
    return new Redis({ ...serverOptions(access, address, first), ...own }).on('error', (error) =>
      this.#warn(error),
    );
  }

  async #join(): Promise<void> {
    const { globs, markChannel, log, hold } = this.#options;
    this.#isPaused = false;
    await this.#redis.psubscribe(...globs);
    await this.#redis.subscribe(markChannel);
    const marking = this.#publishMark();
    hold(
      marking.then(
        (hosts) => hosts > 1 && new Promise((resolve) => setTimeout(resolve, JOIN_DELAY_MS).unref()),
        () => {},
      ),
    );
    await marking;
    if (this.#hasWarned) log.info('Redis ingress is listening again');
    this.#hasWarned = false;
    this.#onListening();
  }

  /** A link that subscribes cannot publish on every Redis. Resolves to the number of hosts that listen. */
  async #publishMark(): Promise<number> {
    const publisher = this.#connect(() => null);
    try {
      return await publisher.publish(this.#options.markChannel, randomUUID());
    } finally {
      publisher.disconnect();
    }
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
    if (this.#redis.status !== 'ready' || this.#isPaused) return;
    this.#redis.ping().catch((error) => this.#isPaused || this.#reconnect(error));
  }

  #reconnect(error: unknown): void {
    this.#warn(error);
    if (this.#redis.status === 'ready') this.#redis.stream.destroy();
  }

  #warn(error: unknown): void {
    if (!this.#hasWarned)
      this.#options.log.warn(
        { cause: describeFailure(error) },
        'Redis ingress is not listening, and this host misses what is published meanwhile',
      );
    this.#hasWarned = true;
  }
}
