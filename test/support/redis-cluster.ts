import { freePort } from '../../bench/servers/launch.ts';
import { eventually } from './inbox.ts';
import { TestRedis } from './redis-server.ts';

const SLOTS = 16384;

/** A Redis Cluster of three masters. */
export class RedisCluster {
  readonly masters: TestRedis[];

  private constructor(masters: TestRedis[]) {
    this.masters = masters;
  }

  static async start(): Promise<RedisCluster> {
    const masters: TestRedis[] = [];
    for (let index = 0; index < 3; index++) {
      const busPort = await freePort();
      const master = await TestRedis.start({ config: ['cluster-enabled yes', `cluster-port ${busPort}`] });
      const [first, next] = [index, index + 1].map((third) => Math.floor((SLOTS * third) / 3));
      await master.call('cluster', 'addslotsrange', first, next - 1);
      await master.call('cluster', 'set-config-epoch', index + 1);
      for (const other of masters) await other.call('cluster', 'meet', '127.0.0.1', master.port, busPort);
      masters.push(master);
    }
    for (const master of masters)
      await eventually(async () => (await master.call('cluster', 'info')).includes('cluster_state:ok'));
    return new RedisCluster(masters);
  }

  get url(): string {
    return `redis+cluster://${this.masters.map(({ port }) => `127.0.0.1:${port}`).join(',')}`;
  }

  /** Moves the slot of the first key that matches to the next master, a few keys at a time. */
  async migrateSlotOf(keyPattern: string): Promise<void> {
    const found = await Promise.all(this.masters.map((master) => master.call('keys', keyPattern)));
    const index = found.findIndex((keys) => keys.length > 0);
    if (index < 0) throw new Error(`No key matches ${keyPattern}`);
    const [from, to, third] = [0, 1, 2].map((step) => this.masters[(index + step) % 3]);
    const slot = await from.call('cluster', 'keyslot', found[index][0]);
    const [fromId, toId] = await Promise.all([from, to].map((master) => master.call('cluster', 'myid')));
    await to.call('cluster', 'setslot', slot, 'importing', fromId);
    await from.call('cluster', 'setslot', slot, 'migrating', toId);
    for (let keys; (keys = await from.call('cluster', 'getkeysinslot', slot, 50)).length > 0;)
      await from.call('migrate', '127.0.0.1', to.port, '', 0, 5000, 'keys', ...keys);
    for (const master of [to, from, third]) await master.call('cluster', 'setslot', slot, 'node', toId);
  }

  async stop(): Promise<void> {
    await Promise.all(this.masters.map((master) => master.stop()));
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.stop();
  }
}
