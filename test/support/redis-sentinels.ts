import { eventually } from './inbox.ts';
import { TestRedis } from './redis-server.ts';

const NAME = 'main';

/** A master, its replica, and a sentinel that watches them. */
export class RedisSentinels {
  master: TestRedis;
  replica: TestRedis;
  readonly sentinel: TestRedis;

  private constructor(master: TestRedis, replica: TestRedis, sentinel: TestRedis) {
    this.master = master;
    this.replica = replica;
    this.sentinel = sentinel;
  }

  static async start(): Promise<RedisSentinels> {
    const [master, replica] = [await TestRedis.start(), await TestRedis.start()];
    await follow(replica, master);
    const config = [
      `sentinel monitor ${NAME} 127.0.0.1 ${master.port} 1`,
      `sentinel down-after-milliseconds ${NAME} 1000`,
      `sentinel failover-timeout ${NAME} 2000`,
    ];
    const sentinel = await TestRedis.start({ sentinel: true, config });
    await eventually(async () => (await sentinel.call('sentinel', 'replicas', NAME)).flat().includes('ok'));
    return new RedisSentinels(master, replica, sentinel);
  }

  get url(): string {
    return `redis+sentinel://127.0.0.1:${this.sentinel.port}/${NAME}`;
  }

  /** Waits until the replica has all that the master has now, and the sentinel could promote it. */
  async replicated(): Promise<void> {
    const offsetOf = async (redis: TestRedis) =>
      Number(/master_repl_offset:(\d+)/.exec(await redis.call('info', 'replication'))![1]);
    const offset = await offsetOf(this.master);
    await eventually(async () => (await offsetOf(this.replica)) >= offset);
    await eventually(async () => {
      const fields = (await this.sentinel.call('sentinel', 'replicas', NAME)).flat();
      return fields[fields.indexOf('flags') + 1] === 'slave';
    });
  }

  /** From now on the replica misses the master's writes. */
  async stopReplication(): Promise<void> {
    await this.replica.call('config', 'set', 'masteruser', 'nobody', 'masterauth', 'wrong');
    await this.master.call('client', 'kill', 'type', 'replica');
  }

  /** Kills the master and waits for the replica's promotion. The old master comes back as the replica. */
  async failOver(): Promise<void> {
    await this.master.kill();
    [this.master, this.replica] = [this.replica, this.master];
    await eventually(async () => {
      const [, port] = await this.sentinel.call('sentinel', 'get-master-addr-by-name', NAME);
      return Number(port) === this.master.port;
    });
    await this.replica.restart();
    await follow(this.replica, this.master);
  }

  async stop(): Promise<void> {
    await Promise.all([this.sentinel, this.master, this.replica].map((redis) => redis.stop()));
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.stop();
  }
}

async function follow(replica: TestRedis, master: TestRedis): Promise<void> {
  await replica.call('config', 'set', 'masteruser', '', 'masterauth', '');
  await replica.call('replicaof', '127.0.0.1', master.port);
  await eventually(async () => (await replica.call('info', 'replication')).includes('master_link_status:up'));
}
