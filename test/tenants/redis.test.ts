import assert from 'node:assert/strict';
import { after, before, describe, test } from 'node:test';
import { eventually } from '../support/inbox.ts';
import { needsRedis, TestRedis } from '../support/redis-server.ts';
import { startTestServer, type TestServer } from '../support/server.ts';
import { names, userToken } from './support.ts';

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
});
