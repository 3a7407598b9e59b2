import { freePort } from '../../bench/servers/launch.ts';
import { eventually } from './inbox.ts';
import { type RedisSetup, TestRedis } from './redis-server.ts';

const SLOTS = 16384;

export interface ClusterSetup {
  masters?: number;
  /** Lines of each node's redis.conf. */
  config?: string[];
  tls?: RedisSetup['tls'];
}

/** A Redis Cluster, of three masters unless it is told otherwise. */
export class RedisCluster {
  readonly masters: TestRedis[] = [];
  readonly replicas: TestRedis[] = [];
  readonly #setup: ClusterSetup;

  private constructor(setup: ClusterSetup) {
    this.#setup = setup;
  }

  static async start(setup: ClusterSetup = {}): Promise<RedisCluster> {
    const cluster = new RedisCluster(setup);
    const { masters: count = 3 } = setup;
    for (let index = 0; index < count; index++) {
      const [first, next] = [index, index + 1].map((part) => Math.floor((SLOTS * part) / count));
      const master = await cluster.#addNode(async (node) => {
        await node.call('cluster', 'addslotsrange', first, next - 1);
        await node.call('cluster', 'set-config-epoch', index + 1);
      });
      cluster.masters.push(master);
    }
    await cluster.#untilUp();
    return cluster;
  }

  async #untilUp(): Promise<void> {
    for (const master of this.masters)
      await eventually(async () => {
        const info = await master.call('cluster', 'info');
        return info.includes('cluster_state:ok') && info.includes(`cluster_slots_ok:${SLOTS}`);
      });
  }

  /** Resolves once the replica has the master's data, and every master knows of it. */
  async addReplica(master: TestRedis): Promise<TestRedis> {
    const [replica, id] = [await this.#addNode(), await master.call('cluster', 'myid')];
    this.replicas.push(replica);
    await eventually(() => replica.call('cluster', 'replicate', id).catch(() => undefined));
    await eventually(async () =>
      (await replica.call('info', 'replication')).includes('master_link_status:up'),
    );
    for (const each of this.masters)
      await eventually(async () => (await each.call('cluster', 'replicas', id)).length > 0);
    return replica;
  }

  async masterOf(keyPattern: string): Promise<TestRedis> {
    for (const master of this.masters) if ((await master.call('keys', keyPattern)).length > 0) return master;
    throw new Error(`No key matches ${keyPattern}`);
  }

  async #addNode(prepare?: (node: TestRedis) => Promise<void>): Promise<TestRedis> {
    const [{ config = [], tls }, busPort] = [this.#setup, await freePort()];
    const own = ['cluster-enabled yes', `cluster-port ${busPort}`, ...(tls ? ['tls-cluster yes'] : [])];
    const node = await TestRedis.start({ config: [...own, ...config], tls });
    await prepare?.(node);
    for (const other of this.masters)
      await other.call('cluster', 'meet', '127.0.0.1', node.publicPort, busPort);
    return node;
  }

  get url(): string {
    return `redis+cluster://${this.masters.map(({ port }) => `127.0.0.1:${port}`).join(',')}`;
  }

  /** Moves the slot of the first key that matches to the next master, a few keys at a time. */
  async migrateSlotOf(keyPattern: string): Promise<void> {
    // Hosts are ready before a master that has restarted is.
    await this.#untilUp();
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
    await Promise.all([...this.masters, ...this.replicas].map((node) => node.stop()));
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.stop();
  }
}
