import { once } from 'node:events';
import { type AddressInfo, connect, createServer } from 'node:net';
import { TestRedis } from '../../test/support/redis-server.ts';
import { onServerCore } from '../servers/cores.ts';
import type { RunningServer, Subject } from '../servers/subject.ts';
import { usageOf } from '../servers/usage.ts';

export interface Contender {
  name: string;
  version(): string;
  start(redisUrl: string): Promise<RunningServer>;
}

/** Running totals of one Redis. */
export interface RedisWork {
  /** Sent by clients. */
  requests: number;
  /** Those, and the ones that scripts ran. */
  commands: number;
  cpuMs: number;
}

export interface Layout {
  /** The second host has no subscriber, rather than half of them. */
  bystander?: boolean;
  /** Redis runs on the load's core, which leaves the other to the hosts. */
  redisApart?: boolean;
}

/** Two hosts of one kind and their Redis, as one server. The publisher is on the first host. */
export class Pair implements Subject {
  readonly name: string;
  readonly perMessage = '';
  /** What Redis has sent the second host, if that is a bystander. */
  bystanderBytes = 0;
  readonly #contender: Contender;
  readonly #layout: Layout;
  #redis!: TestRedis;

  constructor(contender: Contender, layout: Layout) {
    this.name = contender.name;
    this.#contender = contender;
    this.#layout = layout;
  }

  version(): string {
    return this.#contender.version();
  }

  async start(): Promise<RunningServer> {
    const redis = (this.#redis = await TestRedis.start(
      this.#layout.redisApart ? {} : { command: onServerCore },
    ));
    const isShared = !this.#layout.bystander;
    const urls = [redis.url, isShared ? redis.url : await this.#meter(redis.port)];
    const hosts = await Promise.all(urls.map((url) => this.#contender.start(url)));
    const [first] = hosts as [RunningServer];
    return {
      url: first.url,
      dialect: {
        ...first.dialect,
        subscribe: (topics, index, listener) =>
          hosts[isShared ? index % 2 : 0]!.dialect.subscribe(topics, index, listener),
      },
      usage() {
        const parts = [usageOf([redis.pid]), ...hosts.map((host) => host.usage())];
        const total = (field: 'cpuMs' | 'rssBytes') => parts.reduce((sum, part) => sum + part[field], 0);
        return { cpuMs: total('cpuMs'), rssBytes: total('rssBytes'), redisCpuMs: parts[0]!.cpuMs };
      },
      profile: first.profile,
      async stop() {
        await Promise.all([...hosts.map((host) => host.stop()), redis.stop()]);
      },
    };
  }

  async redisWork(): Promise<RedisWork> {
    const stats = (await this.#redis.call('info', 'commandstats')) as string;
    const calls = (names: string): number =>
      [...stats.matchAll(new RegExp(`^cmdstat_(?:${names}):calls=(\\d+)`, 'gm'))].reduce(
        (sum, [, count]) => sum + Number(count),
        0,
      );
    return {
      requests: calls('evalsha|eval|publish'),
      commands: calls('[^:]+'),
      cpuMs: usageOf([this.#redis.pid]).cpuMs,
    };
  }

  async #meter(redisPort: number): Promise<string> {
    const relay = createServer((host) => {
      const redis = connect(redisPort, '127.0.0.1').on(
        'data',
        (chunk) => (this.bystanderBytes += chunk.length),
      );
      host.on('error', () => redis.destroy()).pipe(redis);
      redis.on('error', () => host.destroy()).pipe(host);
    });
    await once(relay.listen(0, '127.0.0.1').unref(), 'listening');
    return `redis://127.0.0.1:${(relay.address() as AddressInfo).port}`;
  }
}
