import assert from 'node:assert/strict';
import { after, before, describe, it } from 'node:test';
import { eventually } from '../support/inbox.ts';
import { needsRedis, TestRedis } from '../support/redis-server.ts';
import { adminToken, token } from '../support/server.ts';
import { Dictation } from './dictation.ts';
import { FaultyLink } from './faulty-link.ts';
import { gapsOf, Hosts, range, reader, textOf, write } from './hosts.ts';

describe('a topic under a claim', { ...needsRedis, concurrency: 4 }, () => {
  let redis: TestRedis;
  before(async () => (redis = await TestRedis.start()));
  after(() => redis.stop());

  /** An answer under way, with a reader on its producer's host and one on another. Each has a link that can fail. */
  async function rig(options = {}) {
    const hosts = new Hosts(redis.url, { redisTimeout: 10 });
    const links = await Promise.all([FaultyLink.to(redis.port), FaultyLink.to(redis.port)]);
    const [near, far] = await Promise.all(
      links.map(({ url }, index) => hosts.start({ redisUrl: url, ...(index === 0 && options) })),
    );
    const readers = [await reader(near, 't'), await reader(far, 't')];
    const answer = new Dictation(await near.connect(), 't', redis, hosts);
    await answer.untilClaimed();
    async function close() {
      for (const link of links) link.restore();
      for (const each of [hosts, ...links]) await each[Symbol.asyncDispose]();
    }
    return {
      hosts,
      near,
      far,
      readers,
      answer,
      nearLink: links[0],
      farLink: links[1],
      [Symbol.asyncDispose]: close,
    };
  }
  const streamOn = async (host) => (await host.http('GET', '/v1/topics/t/streams/s1')).json;

  it('takes no command for a delta, and its host hands them in as one entry', async () => {
    await using own = await TestRedis.start();
    await using hosts = new Hosts(own.url);
    const [near, far] = await hosts.pair();
    const [topics, producer] = [range(50).map((n) => `many.t${n}`), await near.connect()];
    const client = await reader(far, topics);
    const round = (n: number) =>
      Promise.all(topics.map((topic) => write(producer, topic, 'token', { content: `${n} ` })));
    let count = 0;
    do await round(count++);
    while ((await own.call('zcard', hosts.key('claims'))) < topics.length);
    await own.call('config', 'resetstat');
    for (const n of range(20, count)) await round(n);
    const stats = await own.call('info', 'commandstats');
    for (const command of ['xadd', 'spublish'])
      assert.ok(Number(new RegExp(`cmdstat_${command}:calls=(\\d+)`).exec(stats)![1]) < 500, stats);
    await eventually(async () => (await own.call('exists', hosts.key('claims'))) === 0);
    assert.ok((await own.call('xlen', hosts.key('s:many.t7:s1'))) < count + 10);
    const text = `${range(count + 20).join(' ')} `;
    assert.equal(textOf(client.messages.filter(({ topic }) => topic === 'many.t7')), text);
    assert.equal(textOf((await reader(await hosts.start(), 'many.t7')).subscribed.history), text);
  });

  it('is never one that a user writes, who could keep Redis busy with revoking', async () => {
    await using hosts = new Hosts(redis.url);
    const [host, topic] = [await hosts.start(), 'mine'];
    const user = await host.connect(await token({ sub: 'user', pubsub: { publish: [topic] } }));
    const [own, served] = [
      new Dictation(user, topic, redis, hosts),
      new Dictation(await host.connect(), 't', redis, hosts),
    ];
    await served.untilClaimed();
    await own.say(10);
    assert.equal(await redis.call('zscore', hosts.key('claims'), topic), null);
  });

  for (const end of ['released', 'revoked']) {
    it(`gives a host that was cut off the same ids and times, once the claim is ${end}`, async () => {
      await using all = await rig();
      const { answer, readers, farLink } = all;
      await answer.say(3);
      await answer.heardBy(readers);
      farLink.sever();
      await answer.say(4);
      await answer.burst(5);
      if (end === 'released') await answer.untilUnclaimed();
      farLink.restore();
      await answer.heardBy(readers);
    });
  }

  it('shows all that was acknowledged to a read and to the topic list on another host', async () => {
    await using all = await rig();
    const { hosts, answer, readers } = all;
    const third = await hosts.start();
    for (const read of ['list', 'stream']) {
      await answer.untilClaimed();
      await answer.say(3);
      if (read === 'stream') assert.equal((await streamOn(third)).content, answer.text);
      else {
        const { topics } = (await third.http('GET', '/v1/topics', { token: adminToken })).json;
        assert.equal(topics[0].offset, answer.receipts.at(-1).offset);
      }
    }
    await answer.say(3);
    await answer.heardBy(readers);
  });

  it("puts deltas that were on their way after another host's message, once", async () => {
    await using all = await rig();
    const { far, answer, readers, nearLink } = all;
    await answer.say(2);
    nearLink.proxy.stall();
    const late = answer.burst(3);
    await answer.producer.request({ type: 'ping' });
    const { offset } = await far.publish('t', 'between');
    nearLink.proxy.resume();
    await late;
    assert.deepEqual(
      answer.receipts.slice(-4).map((each) => each.offset - offset),
      [-1, 1, 2, 3],
    );
    await answer.heardBy(readers);
  });

  it('lets no delta past a stop on another host', async () => {
    await using all = await rig();
    const { far, answer, readers, nearLink } = all;
    await answer.say(2);
    nearLink.proxy.stall();
    const late = write(answer.producer, 't', 'token', { content: 'late' });
    await answer.producer.request({ type: 'ping' });
    await (await far.connect()).request({ type: 'cancel', topic: 't', stream_id: 's1' });
    nearLink.proxy.resume();
    assert.equal((await late).code, 'stream_cancelled');
    for (const client of readers) await client.message('stream.cancelled');
    await answer.heardBy(readers);
  });

  it('delivers once a delta whose answer was lost', async () => {
    await using all = await rig();
    const { answer, readers, nearLink } = all;
    const { sprung } = await nearLink.trap('only once', 'answer');
    await answer.untilClaimed();
    await answer.say(1, 'only once');
    await sprung;
    await answer.say(3);
    await answer.heardBy(readers);
  });

  it('uses no offset twice after a delta that was written and never acknowledged', async () => {
    await using all = await rig({ redisTimeout: 0.5 });
    const { far, answer, readers, nearLink } = all;
    const { sprung } = await nearLink.trap('unheard', 'answer');
    await answer.untilClaimed();
    const refused = write(answer.producer, 't', 'token', { content: 'unheard' });
    await sprung;
    nearLink.sever();
    assert.equal((await refused).code, 'unavailable');
    nearLink.restore();
    await readers[0].message('stream.error');
    const { offset } = await far.publish('t', 'after');
    for (const client of readers) {
      await client.frames.take(({ data }) => data === 'after');
      assert.deepEqual(
        client.messages.map((message) => message.offset),
        range(offset, 1),
      );
      assert.deepEqual([textOf(client.messages), gapsOf(client)], [`${answer.text}unheard`, []]);
    }
  });

  it('keeps what a host that has gone was acknowledged', async () => {
    await using all = await rig();
    const { hosts, answer, nearLink } = all;
    await answer.say(5);
    nearLink.sever();
    await redis.call('zadd', hosts.key('claims'), 'xx', 1, 't');
    await answer.untilUnclaimed();
    await redis.call('del', ...(await redis.call('keys', hosts.key('q:*'))), 'none');
    assert.equal((await streamOn(await hosts.start())).content, answer.text);
  });

  it('is released when its host stops', async () => {
    await using all = await rig();
    const { hosts, near, answer } = all;
    await answer.say(2);
    await near.close();
    assert.deepEqual(await redis.call('keys', hosts.key('[cq][l:]*')), []);
    assert.ok((await streamOn(await hosts.start())).content.startsWith(answer.text));
  });

  for (const key of ['f:t', 'claims', 'q:*']) {
    it(`loses nothing while its producer goes on, if "${key}" is evicted`, async () => {
      await using all = await rig();
      const { hosts, answer, readers } = all;
      await answer.say(2);
      await redis.call('del', ...(await redis.call('keys', hosts.key(key))));
      await answer.say(2);
      await answer.untilUnclaimed();
      await answer.untilClaimed();
      await answer.say(2);
      await answer.heardBy(readers);
    });
  }

  it('begins a new epoch, and never completes, if its deltas are evicted before another host writes', async () => {
    await using all = await rig();
    const { hosts, far, answer, readers, nearLink } = all;
    await answer.say(3);
    nearLink.proxy.stall();
    await redis.call('del', ...(await redis.call('keys', hosts.key('q:*'))));
    assert.notEqual((await far.publish('t', 'after')).epoch, answer.receipts[0].epoch);
    nearLink.proxy.resume();
    assert.equal((await write(answer.producer, 't', 'message.complete')).type, 'error');
    for (const client of readers) {
      await client.message('stream.error');
      assert.deepEqual(gapsOf(client), ['t']);
    }
  });
});
