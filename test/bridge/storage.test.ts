import assert from 'node:assert/strict';
import { after, before, describe, it } from 'node:test';
import { eventually } from '../support/inbox.ts';
import { needsRedis, TestRedis } from '../support/redis.ts';
import { adminToken, token } from '../support/server.ts';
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
  write,
} from './hosts.ts';

describe('what Redis stores', { ...needsRedis, concurrency: 4 }, () => {
  let redis: TestRedis;
  before(async () => (redis = await TestRedis.start()));
  after(() => redis.stop());

  it('outlives a restart of every host: history, positions, and streams ended and open', async () => {
    await using hosts = new Hosts(redis.url);
    const first = await hosts.start();
    const { epoch, offset } = await first.publish('chat', 'question');
    const post = (type: string, data: object) => first.publish('chat', data, { type });
    for (const id of ['ended', 'open'])
      for (const content of ['Hel', 'lo']) await post('token', { stream_id: id, content });
    await post('message.complete', { stream_id: 'ended' });
    const before = await historyOf(first, 'chat');
    await first.close();

    const second = await hosts.start();
    assert.deepEqual(await historyOf(second, 'chat'), before);
    const client = await reader(second, 'chat', { resume: { chat: { epoch, offset } } });
    assert.deepEqual([textOf(client.subscribed.history), client.subscribed.gaps], ['HelloHello', []]);
    await second.publish('chat', { stream_id: 'open', content: '!' }, { type: 'token' });
    assert.equal((await second.http('GET', '/v1/topics/chat/streams/open')).json.content, 'Hello!');
    assert.deepEqual(await dataOf(client, 1), [{ stream_id: 'open', content: '!' }]);
  });

  it('grows in step with an answer of 32,000 tokens, which a later host rebuilds', async () => {
    await using hosts = new Hosts(redis.url, { redisTimeout: 20 });
    const producer = await (await hosts.start()).connect();
    const sizes = [];
    for (const half of [0, 1]) {
      for (const n of range(16_000, half * 16_000))
        pour(producer, 'long', 'token', { content: ` w${n % 10}` });
      await write(producer, 'long', 'token', { content: '' });
      sizes.push(await redis.call('memory', 'usage', hosts.key('s:long:s1'), 'samples', 0));
    }
    assert.ok(sizes[1] < sizes[0] * 2.3, `${sizes}`);
    const { history } = (await reader(await hosts.start(), 'long')).subscribed;
    assert.equal(history.length, 1);
    assert.equal(
      textOf(history),
      range(32_000)
        .map((n) => ` w${n % 10}`)
        .join(''),
    );
  });

  it('has an expiry on every key', async () => {
    await using hosts = new Hosts(redis.url);
    const host = await hosts.start();
    const client = await reader(host, ['keys.a', 'keys.*']);
    await host.connect(await token({ sub: 'a {user}\r\n' }));
    await client.publish('keys.a', 1, { idempotency_key: 'k\ud800' });
    await client.publish('keys.b', 1, { transient: true });
    await write(client, 'keys.a', 'stream.start', {}, 'open');
    await write(client, 'keys.a', 'message.complete', {}, 'ended');
    const lives = await redis.call(
      'eval',
      "local l = {} for i, k in ipairs(redis.call('keys', ARGV[1])) do l[i] = { k, redis.call('pttl', k) } end return l",
      0,
      `${hosts.prefix}:*`,
    );
    assert.ok(lives.length >= 15, `${lives}`);
    assert.deepEqual(
      lives.filter(([key, life]: any) => life < 0 || !/^test\d+:v1:\{0\}:[\w.:-]*$/.test(key)),
      [],
    );
  });

  it('is trimmed to history once a burst has passed', async () => {
    await using hosts = new Hosts(redis.url, { historyMaxMessages: 3, redisTimeout: 20 });
    const host = await hosts.start();
    const [publisher, large] = [await host.connect(), 'x'.repeat(250_000)];
    for (const n of range(110)) await publisher.publish('large', { n, large });
    assert.ok((await redis.call('xlen', hosts.key('l:large'))) < 70);
    const { data, gap } = await historyOf(await hosts.start(), 'large', 'since=0');
    assert.deepEqual([data.map(({ n }: any) => n), gap], [[107, 108, 109], true]);
  });

  it('is only a log to catch up from with HISTORY_STORAGE=memory', async () => {
    await using hosts = new Hosts(redis.url, { historyStorage: 'memory' });
    const [a, b] = await hosts.pair();
    await a.publish('brief', 1);
    assert.ok((await redis.call('pttl', hosts.key('l:brief'))) <= 70_000);
    await historyOf(a, 'brief');
    await redis.call('del', hosts.key('l:brief'));
    assert.deepEqual((await historyOf(a, 'brief')).data, [1]);
    const { data, gap } = await historyOf(b, 'brief', 'since=0');
    assert.deepEqual([data, gap], [[], true]);
  });

  it('reaches only the hosts that read a topic', async () => {
    await using hosts = new Hosts(redis.url);
    const [a, b] = await hosts.pair();
    const followers = async () => (await redis.call('pubsub', 'shardnumsub', hosts.key('t:quiet')))[1];
    await Promise.all([a.publish('quiet', 1), reader(b, 'other.*')]);
    assert.equal(await followers(), 0);
    const client = await reader(b, 'quiet');
    assert.equal(await followers(), 1);
    await client.close();
    await eventually(async () => (await followers()) === 0);
    await a.publish('quiet', 2);
    assert.deepEqual((await historyOf(b, 'quiet')).data, [1, 2]);
  });

  it('is kept apart by prefix and by database', async () => {
    await using hosts = new Hosts(redis.url);
    const all = await Promise.all(
      [{}, { redisPrefix: 'apart' }, { redisUrl: `${redis.url}/3` }].map((options) => hosts.start(options)),
    );
    const clients = await Promise.all(all.map((host) => reader(host, 'same')));
    for (const round of [0, 1])
      for (const [index, host] of all.entries()) await host.publish('same', [index, round]);
    for (const [index, client] of clients.entries())
      assert.deepEqual(
        [await dataOf(client, 2), gapsOf(client)],
        [
          [
            [index, 0],
            [index, 1],
          ],
          [],
        ],
      );
  });

  it('keeps a wildcard reader supplied while memory is short', async () => {
    await using hosts = new Hosts(redis.url);
    const [a, b] = await Promise.all([hosts.start(), hosts.start({ historyMaxBytes: 1024 })]);
    const [client, publisher] = [await reader(b, 'tight.*'), await a.connect()];
    for (const round of range(4)) {
      await Promise.all(range(20).map((n) => publisher.publish(`tight.t${n}`, round)));
      await dataOf(client, (round + 1) * 20);
      await eventually(async () => (await historyOf(b, 'tight.t0')).data.length === 0);
    }
    assert.deepEqual([client.messages.length, gapsOf(client)], [80, []]);
  });

  // Each key that eviction might take, while a host is cut off in mid-stream.
  for (const key of ['', 't:e', 'l:e', 'i:e', 'g:e:s1', 's:e:s1', 'names', 'leases']) {
    it(`shows the eviction of "${key}" as a gap or a failed stream, never as wrong text`, async () => {
      await using link = await FaultyLink.to(redis.port);
      await using hosts = new Hosts(redis.url);
      const [near, far] = await Promise.all([hosts.start(), hosts.start({ redisUrl: link.url })]);
      const [client, producer] = [await reader(far, 'e'), await near.connect()];
      await write(producer, 'e', 'token', { content: 'a' });
      await client.message('token');
      link.sever();
      await write(producer, 'e', 'token', { content: 'b' });
      await producer.publish('e', 'plain');
      assert.equal(await redis.call('del', hosts.key(key)), 1);
      await write(producer, 'e', 'token', { content: 'c' });
      await write(producer, 'e', 'message.complete');
      link.restore();
      await publishPatiently(near, 'e', 'last');
      await client.frames.take(({ data }) => data === 'last');
      const ending = await client.frames.take(({ message_type }) => /complete|error/.test(message_type));
      const text = textOf(client.messages);
      assert.ok(ending.message_type === 'stream.error' ? 'abc'.startsWith(text) : text === 'abc', text);
      assert.ok(
        gapsOf(client).length > 0 ||
          (client.messages.some(({ data }) => data === 'plain') && text.startsWith('ab')),
      );
      const { json } = await (await hosts.start()).http('GET', '/v1/topics/e/streams/s1');
      assert.ok(
        json.status === 'completed' ? json.content === 'abc' : 'abc'.startsWith(json.content ?? ''),
        json.content,
      );
    });
  }

  it('ends a stream for its readers when it was evicted with its ending', async () => {
    await using link = await FaultyLink.to(redis.port);
    await using hosts = new Hosts(redis.url);
    const [near, far] = await Promise.all([hosts.start(), hosts.start({ redisUrl: link.url })]);
    const [client, producer] = [await reader(far, 'gone'), await near.connect()];
    await write(producer, 'gone', 'token', { content: 'a' });
    await client.message('token');
    link.sever();
    await write(producer, 'gone', 'message.complete');
    await redis.call('del', hosts.key('s:gone:s1'));
    link.restore();
    assert.equal((await client.message('stream.error')).data.code, 'unavailable');
    assert.deepEqual(gapsOf(client), ['gone']);
  });

  it('tells a resuming wildcard of a topic that was evicted whole', async () => {
    await using hosts = new Hosts(redis.url);
    const [a, b] = await hosts.pair();
    const { timestamp } = await a.publish('lost.topic', 1);
    await redis.call('del', hosts.key('t:lost.topic'), hosts.key('l:lost.topic'));
    assert.deepEqual((await reader(b, 'lost.*', { resume_since: timestamp - 1 })).subscribed.gaps, [
      'lost.topic',
    ]);
  });

  it("tells a resuming wildcard when Redis's clock has gone back past its watermark", async () => {
    await using hosts = new Hosts(redis.url);
    const host = await hosts.start();
    const gapsAfter = async (time: number) =>
      (await reader(host, 'clock.*', { resume_since: time })).subscribed.gaps;
    const ahead = Date.now() + 600_000;
    assert.deepEqual(await gapsAfter(ahead - 1), []);
    const pretend =
      "local a = cmsgpack.unpack(redis.call('get', KEYS[1])) a.calledAt = ARGV[1] + 0 redis.call('set', KEYS[1], cmsgpack.pack(a))";
    await redis.call('eval', pretend, 1, hosts.key(''), ahead);
    assert.deepEqual(await gapsAfter(ahead - 1), ['clock.*']);
  });

  it('gets back the revocations that were evicted', async () => {
    await using hosts = new Hosts(redis.url);
    const [host, revoked] = [await hosts.start(), await token({ sub: 'mallory' })];
    assert.equal(
      (await host.http('POST', '/v1/admin/revoke', { token: adminToken, body: { user_id: 'mallory' } }))
        .status,
      200,
    );
    assert.equal(await redis.call('del', hosts.key('bulletins')), 1);
    await eventually(() => redis.call('exists', hosts.key('bulletins')));
    await assert.rejects((await hosts.start()).connect(revoked), /token_revoked/);
  });

  it('never gives a wrong message under allkeys-lru', async () => {
    await using small = await TestRedis.start({ config: ['maxmemory 3mb', 'maxmemory-policy allkeys-lru'] });
    await using hosts = new Hosts(small.url);
    const [a, b] = await hosts.pair();
    const [publisher, padding] = [await a.connect(), 'x'.repeat(8000)];
    const acknowledged = range(150).map(() => [] as number[]);
    for (const round of range(4))
      for (const n of range(150))
        if ((await publisher.publish(`lru.t${n}`, { n, round, padding })).id) acknowledged[n].push(round);
    assert.doesNotMatch(await small.call('info', 'stats'), /evicted_keys:0/);
    const { history, gaps } = (await reader(b, 'lru.*', { resume_since: Date.now() - 600_000 })).subscribed;
    for (const n of range(150)) {
      const kept = history
        .filter(({ topic }: any) => topic === `lru.t${n}`)
        .map(({ data }: any) => (data.n === n ? data.round : -1));
      assert.deepEqual(kept, acknowledged[n].slice(acknowledged[n].length - kept.length));
    }
    assert.ok(history.length < 600 && gaps.length > 0);
  });
});
