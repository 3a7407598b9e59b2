import assert from 'node:assert/strict';
import { after, before, describe, test } from 'node:test';
import { write } from '../bridge/hosts.ts';
import { eventually } from '../support/inbox.ts';
import { needsRedis, TestRedis } from '../support/redis-server.ts';
import { startTestServer, type TestServer } from '../support/server.ts';
import { bystander, list, names, userToken } from './support.ts';

describe('one user and Redis', needsRedis, () => {
  let redis: TestRedis, one: TestServer, other: TestServer;
  before(async () => {
    redis = await TestRedis.start();
    const options = { redisUrl: redis.url, historyMaxBytes: '2MB' };
    [one, other] = await Promise.all([startTestServer(options), startTestServer(options)]);
  });
  after(async () => {
    await Promise.all([one.close(), other.close()]);
    await redis.stop();
  });
  const keys = async (pattern: string): Promise<string[]> => redis.call('keys', pattern);

  test('empty topics that it has left are not in the directory, and a head made for a read soon goes', async () => {
    const as = await userToken('churn');
    const [client, topics] = [await one.connect(as), names('system.left', 200)];
    await client.subscribe(topics);
    await client.request({ type: 'unsubscribe', topics });
    const [directory] = await keys('*:names');
    await eventually(
      async () => (await redis.call('zlexcount', directory, '[system.left', '(system.left~')) === 0,
    );
    await one.http('GET', '/v1/topics/system.read/history', { token: as });
    const [head] = await keys('*:t:system.read');
    assert.ok((await redis.call('pttl', head)) <= 30_000);
    await one.publish('system.read', 'now it is kept');
    assert.ok((await redis.call('pttl', head)) > 3_000_000);
  });

  test("another host's wildcard sees the members of an empty topic, and then its first message", async () => {
    const member = await one.connect(await userToken('ada'));
    await member.subscribe(['user.ada.stays', 'user.ada.left']);
    await member.request({ type: 'unsubscribe', topics: ['user.ada.left'] });
    await eventually(async () => (await keys('*:m:user.ada.*')).length === 1);
    const reader = await other.connect();
    assert.deepEqual((await reader.subscribe('user.ada.*')).positions, {});
    assert.equal((await reader.next('presence.snapshot')).topic, 'user.ada.stays');
    await member.subscribe('user.ada.later');
    await reader.frames.take(({ topic }) => topic === 'user.ada.later');
    for (const topic of ['user.ada.left', 'user.ada.stays', 'user.ada.later']) {
      await one.publish(topic, 'first');
      assert.equal((await reader.message()).topic, topic);
    }
  });

  test('what it writes is charged though nobody reads it', async () => {
    const client = await one.connect(await userToken('writer'));
    const codes = new Set();
    for (const topic of names('user.writer', 60))
      codes.add((await client.publish(topic, 'x'.repeat(20_000))).code);
    assert.deepEqual([...codes], [undefined, 'share_exceeded']);
  });

  const exists = async (pattern: string) => (await keys(pattern)).length;

  test("its oldest idempotency keys give way, and nobody else's", async () => {
    const publish = (client, topic: string, key: string) =>
      client.publish(topic, 1, { idempotency_key: key });
    const [client, neighbour] = [
      await one.connect(await userToken('keys')),
      await other.connect(await userToken('calm')),
    ];
    const kept = await publish(neighbour, 'user.calm.t', 'k');
    const first = await publish(client, 'user.keys.t', 'first');
    // Keys of one millisecond go in any order.
    await eventually(() => Date.now() > first.timestamp + 1);
    for (let n = 0; n < 10_000; n += 500) {
      for (const key of list(499, (index) => `k${n + index}`))
        client.send({ type: 'publish', topic: 'user.keys.t', data: 1, idempotency_key: key });
      await publish(client, 'user.keys.t', `last${n}`);
    }
    assert.equal(await exists('*:k:user.keys.t:*'), 10_000);
    assert.equal((await publish(client, 'user.keys.t', 'last0')).offset, 501);
    assert.notEqual((await publish(client, 'user.keys.t', 'first')).id, first.id);
    assert.equal((await publish(neighbour, 'user.calm.t', 'k')).id, kept.id);
  });

  test('its oldest early stops give way, but not one that another has made since', async () => {
    const topic = 'user.stops.t';
    const stop = (client, id: string) => client.request({ type: 'cancel', topic, stream_id: id });
    const client = await one.connect(await userToken('stops'));
    const service = await other.connect();
    assert.equal((await stop(client, 'both')).code, undefined);
    const stoppedAt = Date.now();
    await eventually(() => Date.now() > stoppedAt + 1);
    await stop(service, 'both');
    for (let n = 0; n < 1100; n += 50) await Promise.all(list(50, (index) => stop(client, `s${n + index}`)));
    assert.equal(await exists(`*:p:${topic}:*`), 1001);
    for (const id of ['both', 's1099']) {
      await write(service, topic, 'stream.start', {}, id);
      assert.equal((await write(service, topic, 'token', { content: 'a' }, id)).code, 'stream_cancelled');
    }
  });

  test('what a host no longer counts is still charged, until Redis no longer has it', async () => {
    await using host = await startTestServer({
      redisUrl: redis.url,
      historyMaxBytes: '32MB',
      historyMaxMessages: 1,
    });
    const unharmed = await bystander(host);
    const [client, topics] = [await host.connect(await userToken('bulk')), names('user.bulk', 8)];
    await write(client, 'user.bulk.open', 'token', { content: 'a' });
    let [count, code] = [0, undefined];
    while (code === undefined && count < 1000)
      ({ code } = await client.publish(topics[count++ % topics.length], 'x'.repeat(60_000)));
    assert.equal(code, 'share_exceeded');
    assert.ok(count > 500 && count < 600, `${count}`);
    assert.equal((await client.publish('user.bulk.new', 1, { transient: true })).code, 'share_exceeded');
    assert.equal((await write(client, topics[0], 'token', { content: 'a' })).code, 'share_exceeded');
    for (const type of ['token', 'message.complete'])
      assert.ok((await write(client, 'user.bulk.open', type, { content: 'b' })).id);
    await unharmed();

    await redis.call('del', ...(await keys('*:l:user.bulk.t*')));
    await eventually(async () => (await client.publish('user.bulk.new', 1)).id);
    assert.equal((await write(client, topics[0], 'token', { content: 'b' })).code, 'stream_ended');
  });
});
