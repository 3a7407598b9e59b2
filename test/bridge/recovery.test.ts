import assert from 'node:assert/strict';
import { describe, it } from 'node:test';
import { needsRedis, RedisCluster, RedisSentinels, TestRedis } from '../support/redis.ts';
import { FaultyLink } from './faulty-link.ts';
import {
  dataOf,
  gapsOf,
  historyOf,
  Hosts,
  pour,
  publishPatiently,
  range,
  reader,
  textOf,
  untilStatus,
  write,
} from './hosts.ts';

describe('a Redis that restarts or moves', { ...needsRedis, concurrency: true }, () => {
  it('comes back empty: a new epoch, a gap, an ending, and the members again', async () => {
    await using redis = await TestRedis.start();
    await using hosts = new Hosts(redis.url);
    const [a, b] = await hosts.pair();
    const [client, wildcard, producer] = [await reader(b, 'e.t'), await reader(b, 'e.*'), await a.connect()];
    const before = await write(producer, 'e.t', 'token', { content: 'cut' });
    await client.message('token');
    await redis.restart();
    const after = await publishPatiently(a, 'e.t', 'anew');
    assert.notEqual(after.epoch, before.epoch);
    for (const each of [client, wildcard]) {
      await each.frames.take(({ data }) => data === 'anew');
      assert.equal((await each.message('stream.error')).data.code, 'unavailable');
      assert.ok(gapsOf(each).includes('e.t'));
    }
    await wildcard.frames.take(({ type, topic }) => type === 'gap' && topic === 'e.*');
    assert.match(
      (await write(producer, 'e.t', 'token', { content: 'short' })).code,
      /unavailable|stream_ended/,
    );
    assert.equal((await a.http('GET', '/v1/topics/e.t/presence')).json.count, 1);
  });

  for (const witness of ['a host that wrote it', 'no host at all']) {
    it(`comes back from an old snapshot, with nobody following and ${witness}: a new epoch`, async () => {
      await using redis = await TestRedis.start();
      await using hosts = new Hosts(redis.url);
      let host = await hosts.start();
      const [seen] = [await host.publish('old', 1), await host.publish('old', 2)];
      const snapshot = await redis.snapshot();
      const lost = await host.publish('old', 3);
      if (witness === 'no host at all') await host.close();
      await redis.restart(snapshot);
      if (witness === 'no host at all') host = await hosts.start();
      assert.notEqual((await publishPatiently(host, 'old', 4)).epoch, lost.epoch);
      const from = async ({ epoch, offset }: any) => {
        const { history, gaps } = (await reader(host, 'old', { resume: { old: { epoch, offset } } }))
          .subscribed;
        return [history.map(({ data }: any) => data), gaps];
      };
      assert.deepEqual(await from(lost), [[4], ['old']]);
      assert.deepEqual(await from(seen), [[2, 4], ['old']]);
      assert.deepEqual((await historyOf(host, 'old')).data, [1, 2, 4]);
    });
  }

  it('does not go on with a stream whose later text the snapshot lacks', async () => {
    await using redis = await TestRedis.start();
    await using hosts = new Hosts(redis.url);
    const host = await hosts.start();
    const token = (content: string) =>
      host.http('POST', '/v1/topics/s/messages', {
        body: { type: 'token', data: { stream_id: 's1', content } },
      });
    await token('a');
    const [client, snapshot] = [await reader(host, 's'), await redis.snapshot()];
    await token('b');
    await redis.restart(snapshot);
    assert.notEqual((await token('c')).status, 200);
    await client.message('stream.error');
    const { json } = await host.http('GET', '/v1/topics/s/streams/s1');
    assert.deepEqual([json.status, json.content], ['failed', 'a']);
  });

  it('has the publisher back before the subscriber, who catches up from the log', async () => {
    await using redis = await TestRedis.start();
    await using link = await FaultyLink.to(redis.port);
    await using hosts = new Hosts(redis.url);
    const [a, b] = await Promise.all([hosts.start(), hosts.start({ redisUrl: link.url })]);
    const client = await reader(b, 'first');
    await a.publish('first', 0);
    await client.message();
    link.sever();
    await redis.restart(await redis.snapshot());
    for (const n of range(3, 1)) await publishPatiently(a, 'first', n);
    link.restore();
    assert.deepEqual(await dataOf(client, 4), range(4));
  });

  it('fails over by Sentinel: the same epoch if nothing was lost, and a new one otherwise', async () => {
    await using group = await RedisSentinels.start();
    await using hosts = new Hosts(group.url);
    const [a, b] = await hosts.pair();
    const client = await reader(b, 'ha');
    const first = await a.publish('ha', 0);
    await group.replicated();
    await group.failOver();
    assert.equal((await publishPatiently(a, 'ha', 1)).epoch, first.epoch);
    assert.deepEqual([await dataOf(client, 2), gapsOf(client)], [[0, 1], []]);

    await group.replicated();
    await group.stopReplication();
    await a.publish('ha', 2);
    await dataOf(client, 3);
    await group.failOver();
    const after = await publishPatiently(a, 'ha', 3);
    assert.deepEqual([after.epoch === first.epoch, after.offset], [false, 3]);
    assert.deepEqual([await dataOf(client, 4), gapsOf(client)], [range(4), ['ha']]);
  });

  it('migrates a slot in mid-stream with no gap, and spreads topics over the masters', async () => {
    await using cluster = await RedisCluster.start();
    await using hosts = new Hosts(cluster.url, { redisTimeout: 15 });
    const [a, b] = await hosts.pair();
    const [client, producer] = [await reader(b, 'moving'), await a.connect()];
    await write(producer, 'moving', 'stream.start');
    let [count, isMoving] = [0, true];
    const moves = cluster
      .migrateSlotOf('*:t:moving')
      .then(() => cluster.migrateSlotOf('*:t:moving'))
      .finally(() => (isMoving = false));
    while (isMoving) {
      for (const n of range(5, count)) pour(producer, 'moving', 'token', { content: `${n} ` });
      count += 5;
      await producer.request({ type: 'ping' });
    }
    await moves;
    await write(producer, 'moving', 'message.complete');
    await client.message('message.complete');
    assert.deepEqual([textOf(client.messages), gapsOf(client)], [`${range(count).join(' ')} `, []]);

    await untilStatus(a, 200);
    await Promise.all(range(90).map((n) => producer.publish(`spread.t${n}`, n)));
    for (const master of cluster.masters) assert.ok((await master.call('keys', '*:l:spread.*')).length >= 10);
  });
});
