import assert from 'node:assert/strict';
import { once } from 'node:events';
import { type AddressInfo, connect, createServer } from 'node:net';
import { describe, it, type TestContext } from 'node:test';
import { Redis } from 'ioredis';
import { eventually } from '../support/inbox.ts';
import { needsRedis, RedisCluster, type TestRedis } from '../support/redis.ts';
import { adminToken } from '../support/server.ts';
import { dataOf, gapsOf, Hosts, publishPatiently, range, reader, untilStatus } from './hosts.ts';

const QUICK = ['cluster-node-timeout 1000'];

/** One address that leads to each node in turn, as a hosted cluster's name does. */
async function anyNode(t: TestContext, nodes: TestRedis[]): Promise<string> {
  let turn = 0;
  const front = createServer((client) => {
    const node = connect(nodes[turn++ % nodes.length].port, '127.0.0.1');
    client.pipe(node).pipe(client);
    for (const socket of [client, node])
      socket.on('error', () => {}).on('close', () => [client, node].forEach((each) => each.destroy()));
  });
  await once(front.listen(0, '127.0.0.1'), 'listening');
  t.after(() => front.close());
  return `127.0.0.1:${(front.address() as AddressInfo).port}`;
}

async function listenersAt(nodes: TestRedis[], hosts: Hosts): Promise<number[]> {
  const count = async (node: TestRedis) =>
    (await node.call('pubsub', 'numsub', `${hosts.prefix}:ingress`))[1];
  return Promise.all(nodes.map(count));
}

describe('a Redis Cluster', { ...needsRedis, concurrency: true }, () => {
  it('gives ingress each message once, though its name leads to any node and a node dies', async (t) => {
    await using cluster = await RedisCluster.start();
    await using redis = await RedisCluster.start({ masters: 1 });
    const name = await anyNode(t, cluster.masters);
    await using hosts = new Hosts(redis.url, { redisIngress: 'orders=orders' });
    const [host] = await Promise.all(
      ['redis+cluster', 'redis'].map((scheme) => hosts.start({ redisIngressUrl: `${scheme}://${name}` })),
    );
    const client = await reader(host, 'orders');
    async function sendThrough(nodes: TestRedis[], first: number) {
      await eventually(async () => (await listenersAt(nodes, hosts)).includes(2));
      const publishers = nodes.map(({ url }) => new Redis(url));
      await Promise.all(range(200, first).map((n) => publishers[n % nodes.length].publish('orders', `${n}`)));
      for (const publisher of publishers) await publisher.publish('orders', '{"type":"last"}');
      for (const publisher of publishers) await Promise.all([client.message('last'), publisher.quit()]);
      const numbers = client.messages.map(({ data }) => data).filter((data) => typeof data === 'number');
      assert.deepEqual(
        numbers.sort((one, other) => one - other),
        range(first + 200),
      );
    }
    await sendThrough(cluster.masters, 0);

    const common = cluster.masters[(await listenersAt(cluster.masters, hosts)).indexOf(2)];
    const rest = cluster.masters.filter((node) => node !== common);
    await common.kill();
    await eventually(async () => {
      await rest[0].call('publish', 'orders', '{"type":"probe"}');
      return client.messages.some(({ message_type }) => message_type === 'probe');
    });
    await sendThrough(rest, 200);
  });

  it('has ingress join the node where others listen already, as those of an earlier release do', async () => {
    await using cluster = await RedisCluster.start();
    for (const node of cluster.masters) {
      await using hosts = new Hosts(undefined, {
        redisIngress: 'orders=orders',
        redisIngressUrl: cluster.url,
      });
      const earlier = new Redis(node.url);
      await earlier.subscribe(`${hosts.prefix}:ingress`);
      await hosts.start();
      const counts = await listenersAt([node], hosts);
      earlier.disconnect();
      assert.deepEqual(counts, [2]);
    }
  });

  it('fails over to a replica: the same epoch if nothing was lost, and a gap otherwise', async () => {
    await using cluster = await RedisCluster.start({ config: QUICK });
    await using hosts = new Hosts(cluster.url);
    const [a, b] = await hosts.pair();
    const client = await reader(b, 'ha');
    const first = await a.publish('ha', 0);
    const master = await cluster.masterOf('*:t:ha');
    const replica = await cluster.addReplica(master);
    await replica.call('cluster', 'failover');
    await eventually(async () =>
      (await master.call('info', 'replication')).includes('master_link_status:up'),
    );
    assert.equal((await publishPatiently(a, 'ha', 1)).epoch, first.epoch);
    assert.deepEqual([await dataOf(client, 2), gapsOf(client)], [[0, 1], []]);

    await eventually(async () =>
      (await master.call('info', 'replication')).includes('master_link_status:up'),
    );
    await master.call('config', 'set', 'masteruser', 'nobody', 'masterauth', 'wrong');
    await replica.call('client', 'kill', 'type', 'replica');
    await a.publish('ha', 2);
    await dataOf(client, 3);
    await replica.kill();
    assert.notEqual((await publishPatiently(a, 'ha', 3)).epoch, first.epoch);
    assert.deepEqual([await dataOf(client, 4), gapsOf(client)], [range(4), ['ha']]);
  });

  it('keeps hosts ready while some masters answer, and a metric names the partitions that do not', async () => {
    const config = [...QUICK, 'cluster-require-full-coverage no'];
    await using cluster = await RedisCluster.start({ masters: 4, config });
    await using hosts = new Hosts(cluster.url, { redisTimeout: 1 });
    const host = await hosts.start();
    await untilStatus(host, 200);
    await Promise.all(range(40).map((n) => host.publish(`t${n}`, n)));
    const doomed = await cluster.masterOf('*:t:t0');
    const partitionsOn = async (node: TestRedis) =>
      (await node.call('keys', '*}:')).map((key: string) => /\{(\d+)\}/.exec(key)![1]).sort();
    const lost = await partitionsOn(doomed);
    const survivor = cluster.masters.find((node) => node !== doomed)!;
    const spared = (await survivor.call('keys', '*:t:t*'))[0].split(':').at(-1);
    await doomed.kill();
    const metrics = await eventually(async () => {
      const { text } = await host.http('GET', '/metrics', { token: adminToken });
      return text.includes('\nringcast_bridge_ready 0') && text;
    });
    const down = [...String(metrics).matchAll(/partition_ready\{partition="(\d+)"\} 0/g)];
    assert.deepEqual(down.map(([, partition]) => partition).sort(), lost);
    assert.equal((await host.http('POST', '/v1/topics/t0/messages', { body: { data: 1 } })).status, 503);
    assert.equal((await host.http('GET', '/readyz')).status, 200);
    assert.equal((await host.publish(spared, 1)).offset, 2);

    await Promise.all(cluster.masters.map((node) => node.kill()));
    await untilStatus(host, 503);
  });

  it("lets a host catch up on every partition of one master within Redis's output limit", async () => {
    const config = ['client-output-buffer-limit pubsub 12mb 0 0'];
    await using cluster = await RedisCluster.start({ masters: 1, config });
    const [master] = cluster.masters;
    await using hosts = new Hosts(cluster.url, { redisTimeout: 10 });
    const [host, topics] = [await hosts.start(), range(128).map((n) => `big.t${n}`)];
    const [publisher, data] = [await host.connect(), 'x'.repeat(100_000)];
    for (const topic of topics) await Promise.all(range(3).map(() => publisher.publish(topic, data)));
    const late = await hosts.start();
    const links = async () => /total_connections_received:(\d+)/.exec(await master.call('info', 'stats'))![1];
    const before = Number(await links());
    await reader(late, topics);
    assert.equal(Number(await links()), before + 1);
  });
});
