import assert from 'node:assert/strict';
import { after, before, describe, it } from 'node:test';
import { needsRedis, TestRedis } from '../support/redis-server.ts';
import { FaultyLink } from './faulty-link.ts';
import { gapsOf, Hosts, range, reader, textOf, write } from './hosts.ts';

describe("a stream's deltas in Redis", needsRedis, () => {
  let redis, hosts, link, near, far;
  before(async () => {
    redis = await TestRedis.start();
    link = await FaultyLink.to(redis.port);
    hosts = new Hosts(redis.url);
    [near, far] = await Promise.all([hosts.start({ redisUrl: link.url }), hosts.start()]);
  });
  after(async () => {
    for (const each of [hosts, link, redis]) await each[Symbol.asyncDispose]();
  });

  async function begin(topic: string) {
    const [client, producer] = [await reader(far, topic), await near.connect()];
    for (const content of 'abcd') await write(producer, topic, 'token', { content });
    return { client, producer };
  }

  it('are joined while they wait, and each keeps its own offset and receipt', async () => {
    const { client, producer } = await begin('joined');
    link.proxy.stall();
    const token = (n: number) => write(producer, 'joined', 'token', { content: `${n} ` });
    const answers = [
      ...range(50).map(token),
      producer.publish('joined', 'between'),
      ...range(50, 50).map(token),
    ];
    await producer.request({ type: 'ping' });
    link.proxy.resume();
    assert.deepEqual(
      (await Promise.all(answers)).map(({ offset }) => offset),
      range(101, 5),
    );
    await client.frames.until(() => client.messages.length === 105, 'every message');
    assert.equal(client.messages[54].data, 'between');
    assert.deepEqual([textOf(client.messages), gapsOf(client)], [`abcd${range(100).join(' ')} `, []]);
    assert.ok((await redis.call('xlen', hosts.key('s:joined:s1'))) <= 7);
  });

  it('keep their order among those of another stream in the topic', async () => {
    const { client, producer } = await begin('two');
    const ids = range(40).map((n) => (n % 5 < 3 ? 's1' : 's2'));
    await Promise.all(ids.map((id, n) => write(producer, 'two', 'token', { content: `${n}` }, id)));
    await client.frames.until(() => client.messages.length === 44, 'every token');
    assert.deepEqual(
      client.messages.slice(4).map(({ data }) => [data.stream_id, data.content]),
      ids.map((id, n) => [id, `${n}`]),
    );
  });

  it('are refused after an ending that shared a call with them', async () => {
    const producer = await near.connect();
    // The completion of a stream that the connection did not open would first wait for a reading.
    await write(producer, 'ended', 'stream.start');
    for (const content of 'abcd') await write(producer, 'ended', 'token', { content });
    link.proxy.stall();
    const types = ['token', 'token', 'reasoning', 'message.complete'];
    const answers = types.map((type) => write(producer, 'ended', type, { content: 'e' }));
    await producer.request({ type: 'ping' });
    link.proxy.resume();
    await Promise.all(answers);
    assert.equal((await write(producer, 'ended', 'reasoning', { content: 'f' })).code, 'stream_ended');
  });

  for (const kind of ['t', 'i', 'g', 's']) {
    it(`never complete a stream whose "${kind}" key was evicted`, async () => {
      const topic = `evicted.${kind}`;
      const { client, producer } = await begin(topic);
      assert.equal(
        await redis.call('del', hosts.key(`${kind}:${topic}${'gs'.includes(kind) ? ':s1' : ''}`)),
        1,
      );
      await write(producer, topic, 'token', { content: 'e' });
      assert.equal((await write(producer, topic, 'message.complete')).type, 'error');
      assert.ok('abcde'.startsWith(textOf(client.messages)));
    });
  }
});
