import { Redis } from 'ioredis';
import pLimit from 'p-limit';
import type { Endpoint, RedisAddress } from './address.ts';
import { isRefusal, type RedisAccess, serverOptions } from './connect.ts';
import { checkServer, describeServer } from './server-info.ts';
import { SCRIPT, SCRIPT_SHA } from './script/index.ts';

export interface SessionListener {
  published(channel: Buffer, payload: Buffer): void;
  closed(session: Session, cause: unknown): void;
}

/** Errors that say that this server is no longer the right one. */
const WRONG_SERVER = /^(MOVED|READONLY|MASTERDOWN)|read only replica/;

const CHECKS_PER_TIMEOUT = 10;
/**
 * Calls that read logs, each answered with about 1 MB. By default Redis cuts a link that subscribes when
 * 32 MB wait for it, or 8 MB for a minute, and one link may serve all of a cluster's partitions.
 */
const MAX_READS = 4;

/**
 * One connection to one Redis process, for commands and subscriptions alike: so an answer comes after
 * everything that was published before it, and nothing is missed while the session lasts. It never
 * reconnects or resends, since only its user knows what is safe to repeat.
 */
export class Session {
  /** Differs for every start of every server. Empty if the server does not say. */
  nodeId = '';
  isOpen = true;
  readonly #redis: Redis;
  readonly #inTurn = pLimit(MAX_READS);
  #listener: SessionListener | undefined;
  #cause: unknown;
  readonly #watchdog: NodeJS.Timeout;
  #unanswered = 0;
  #silentChecks = 0;
  #bytesRead = 0;

  constructor(access: RedisAccess, address: RedisAddress, endpoint: Endpoint) {
    this.#redis = new Redis(serverOptions(access, address, endpoint));
    this.#watchdog = setInterval(() => this.#checkSilence(), access.redisTimeout / CHECKS_PER_TIMEOUT);
    this.#redis.on('error', (error) => (this.#cause ??= error));
    this.#redis.on('end', () => this.close(new Error('The connection was closed')));
    // After a subscription that the server ended, ioredis may match answers to the wrong commands.
    this.#redis.on('moved', () => this.close(new Error('A slot has moved')));
    this.#redis.on('smessageBuffer', (channel: Buffer, payload: Buffer) =>
      this.#listener?.published(channel, payload),
    );
  }

  async open(expectsCluster: boolean, listener?: SessionListener): Promise<void> {
    try {
      // Asking one sentinel after another has timeouts of its own.
      this.#redis.once('connect', () => this.#unanswered++);
      await this.#redis.connect();
      const server = await describeServer(this.#redis);
      checkServer(server, expectsCluster);
      this.nodeId = server.runId;
      if (!this.isOpen) throw this.#cause;
      this.#listener = listener;
      this.#unanswered--;
    } catch (error) {
      this.close(error);
      throw this.#cause;
    }
  }

  slots(): ReturnType<Redis['call']> {
    this.#unanswered++;
    return this.#redis.call('cluster', 'slots').finally(() => this.#unanswered--);
  }

  /** The channels must share a slot. Takes effect before any later `run`. */
  setSubscribed(channels: string[], subscribed: boolean): void {
    this.#redis
      .call(subscribed ? 'ssubscribe' : 'sunsubscribe', channels)
      .catch((error: unknown) => this.close(error));
  }

  run(base: string, args: (string | Buffer)[], readsLogs: boolean): Promise<unknown> {
    return readsLogs ? this.#inTurn(() => this.#run(base, args)) : this.#run(base, args);
  }

  async #run(base: string, args: (string | Buffer)[]): Promise<unknown> {
    const rest = [2, base, `${base}none`, ...args];
    this.#unanswered++;
    try {
      return await this.#redis.callBuffer('evalsha', SCRIPT_SHA, ...rest).catch((error: Error) => {
        if (!error.message.startsWith('NOSCRIPT')) throw error;
        return this.#redis.callBuffer('eval', SCRIPT, ...rest);
      });
    } catch (error) {
      if (!isRefusal(error) || WRONG_SERVER.test((error as Error).message)) this.close(error);
      throw error;
    } finally {
      this.#unanswered--;
    }
  }

  close(cause: unknown = new Error('The connection was closed')): void {
    if (!this.isOpen) return;
    const listener = this.#listener;
    this.isOpen = false;
    this.#listener = undefined;
    this.#cause ??= cause;
    clearInterval(this.#watchdog);
    this.#redis.disconnect();
    listener?.closed(this, this.#cause);
  }

  /** Counts checks rather than time, so that a pause of this thread is not taken for Redis's silence. */
  #checkSilence(): void {
    const bytesRead = this.#redis.stream?.bytesRead ?? 0;
    this.#silentChecks = this.#unanswered > 0 && bytesRead === this.#bytesRead ? this.#silentChecks + 1 : 0;
    this.#bytesRead = bytesRead;
    if (this.#silentChecks >= CHECKS_PER_TIMEOUT)
      this.close(new Error('No answer came within REDIS_TIMEOUT'));
  }
}
