import assert from 'node:assert/strict';
import { after, before, describe, it } from 'node:test';
import { eventually } from '../support/inbox.ts';
import { freePort, needsRedis, TestRedis } from '../support/redis.ts';
import { serviceToken, token } from '../support/server.ts';
import { FaultyLink } from './faulty-link.ts';
import { HostProcess } from './host-process.ts';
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

describe('a host that loses its link to Redis', { ...needsRedis, concurrency: 4 }, () => {
  let redis: TestRedis;
  before(async () => (redis = await TestRedis.start()));
  after(() => redis.stop());

  /** `near` reaches Redis directly, and `far` by a link that fails. */
  async function rig(options = {}, farOptions = {}) {
    const [hosts, link] = [new Hosts(redis.url, options), await FaultyLink.to(redis.port)];
    const near = await hosts.start();
    const far = await hosts.start({ redisUrl: link.url, redisTimeout: 1, ...farOptions });
    await untilStatus(far, 200);
    async function close() {
      await hosts[Symbol.asyncDispose]();
      await link[Symbol.asyncDispose]();
    }
    return { near, far, link, hosts, [Symbol.asyncDispose]: close };
  }

  it('keeps its clients, says that it is not ready, and refuses a publish as retryable', async () => {
    await using all = await rig();
    const { near, far, link } = all;
    const client = await reader(far, 'news');
    link.sever();
    await untilStatus(far, 503);
    const refused = await far.http('POST', '/v1/topics/news/messages', { body: { data: 'refused' } });
    assert.deepEqual([refused.status, refused.json.code], [503, 'unavailable']);
    assert.ok(refused.headers.has('retry-after'));
    client.send({ type: 'publish', topic: 'news', data: 'unacknowledged' });
    assert.equal((await client.next('error')).code, 'unavailable');
    await near.publish('news', 'meanwhile');
    link.restore();
    await untilStatus(far, 200);
    await publishPatiently(far, 'news', 'afterwards');
    assert.deepEqual([await dataOf(client, 2), gapsOf(client)], [['meanwhile', 'afterwards'], []]);
  });

  it('notices a stall, and fetches a burst far larger than history, the last message too', async () => {
    await using all = await rig({ historyMaxMessages: 5 });
    const { near, far, link } = all;
    const [client, publisher] = [await reader(far, 'burst'), await near.connect()];
    link.proxy.stall();
    await untilStatus(far, 503);
    const padding = 'x'.repeat(2000);
    await Promise.all(range(1500).map((n) => publisher.publish('burst', { n, padding })));
    link.restore();
    assert.deepEqual(
      (await dataOf(client, 1500)).map(({ n }) => n),
      range(1500),
    );
    assert.deepEqual(gapsOf(client), []);
  });

  it('finds the topics, members and text that it missed', async () => {
    await using all = await rig();
    const { near, far, link } = all;
    const [leaver, producer] = [await reader(near, 'missed.room'), await near.connect()];
    await write(producer, 'missed.room', 'token', { content: 'one ' });
    const client = await reader(far, 'missed.*');
    link.sever();
    await near.publish('missed.new', 'first');
    await write(producer, 'missed.room', 'token', { content: 'two' });
    await write(producer, 'missed.room', 'message.complete');
    await leaver.request({ type: 'unsubscribe', topics: ['missed.room'] });
    const joiner = await reader(near, 'missed.room');
    link.restore();
    await client.frames.take((frame) => frame.topic === 'missed.new' && frame.data === 'first');
    await client.message('message.complete');
    assert.equal(textOf([...client.subscribed.history, ...client.messages]), 'one two');
    assert.equal((await client.message('presence.leave')).data.client_id, leaver.clientId);
    await client.frames.take(
      (frame) => frame.message_type === 'presence.join' && frame.data.client_id === joiner.clientId,
    );
    assert.deepEqual(gapsOf(client), []);
  });

  it('reports a gap for a transient message that it missed, and only then', async () => {
    await using all = await rig();
    const { near, far, link } = all;
    const client = await reader(far, 'typing');
    for (const misses of [false, true]) {
      await near.publish('typing', 'seen', { transient: true });
      await client.frames.take(({ data }) => data === 'seen');
      link.sever();
      await near.publish('typing', 'meanwhile', { transient: misses });
      link.restore();
      await eventually(async () => (await historyOf(far, 'typing')).data);
      await client.request({ type: 'ping' });
      assert.deepEqual(gapsOf(client), misses ? ['typing'] : []);
    }
  });

  it('delivers once a publish that Redis ran and whose answer was lost', async () => {
    await using all = await rig({}, { redisTimeout: 10 });
    const { near, far, link } = all;
    const client = await reader(near, 'once');
    const { sprung } = await link.trap('only once', 'answer');
    const receipt = await far.publish('once', 'only once');
    await sprung;
    await far.publish('once', 'next');
    assert.deepEqual([await dataOf(client, 2), receipt.id], [['only once', 'next'], client.messages[0].id]);
  });

  it('is not undone by an old request that arrives after its successors', async () => {
    await using all = await rig({}, { redisTimeout: 10 });
    const { near, far, link } = all;
    const { sprung } = await link.trap('delayed', 'request');
    await far.publish('zombie', 'delayed');
    await far.publish('zombie', 'next');
    await (
      await sprung
    )();
    assert.deepEqual((await historyOf(near, 'zombie')).data, ['delayed', 'next']);
  });

  it('fails a stream rather than leave a hole in its text, and lets it be retried', async () => {
    await using all = await rig();
    const { near, far, link } = all;
    const [client, producer] = [await reader(near, 'holed'), await far.connect()];
    await write(producer, 'holed', 'stream.start');
    await write(producer, 'holed', 'token', { content: 'kept ' });
    link.sever();
    pour(producer, 'holed', 'token', { content: 'lost ' });
    await producer.next('error');
    link.restore();
    await untilStatus(far, 200);
    pour(producer, 'holed', 'token', { content: 'stranded' });
    pour(producer, 'holed', 'message.complete');
    assert.equal((await client.message('stream.error')).data.code, 'unavailable');
    assert.equal(textOf(client.messages), 'kept ');
    await write(producer, 'holed', 'stream.start');
    await write(producer, 'holed', 'token', { content: 'anew' });
    await write(producer, 'holed', 'message.complete');
    const { json } = await near.http('GET', '/v1/topics/holed/streams/s1');
    assert.deepEqual([json.status, json.content], ['completed', 'anew']);
  });

  it('loses its members when its lease ends, and brings them back', async () => {
    await using all = await rig({ redisLease: 2 });
    const { near, far, link } = all;
    const [member, watcher] = [await reader(far, 'lease'), await reader(near, 'lease', { presence: false })];
    link.sever();
    assert.equal((await watcher.message('presence.leave')).data.client_id, member.clientId);
    link.restore();
    assert.equal((await watcher.message('presence.join')).data.client_id, member.clientId);
  });

  it('keeps order when Redis forgets the script', async () => {
    await using all = await rig({}, { redisTimeout: 10 });
    const [client, publisher] = [await reader(all.near, 'script'), await all.far.connect()];
    for (const n of range(200)) {
      publisher.send({ type: 'publish', topic: 'script', data: n });
      if (n % 20 === 0) await redis.call('script', 'flush');
    }
    assert.deepEqual(await dataOf(client, 200), range(200));
  });

  it('starts without Redis, stops without it, and becomes ready with it', async () => {
    await using link = await FaultyLink.to(await freePort());
    await using hosts = new Hosts(link.url);
    const [stopping, staying] = await hosts.pair();
    assert.equal((await staying.http('GET', '/readyz')).status, 503);
    assert.equal((await staying.http('GET', '/healthz')).status, 200);
    await stopping.close();
    link.proxy.targetPort = redis.port;
    await untilStatus(staying, 200);
    assert.equal((await publishPatiently(staying, 'late', 1)).offset, 1);
  });

  it('leaves no member, connection or open stream behind when it is killed', async () => {
    await using hosts = new Hosts(redis.url, { redisLease: 2, maxConnectionsPerUser: 1 });
    const survivor = await hosts.start();
    await using doomed = await HostProcess.start({
      REDIS_URL: redis.url,
      REDIS_PREFIX: hosts.prefix,
      REDIS_LEASE: '2',
    });
    const [ada, topic] = [await token({ sub: 'ada' }), 'user.ada.room'];
    const [watcher, member] = [await reader(survivor, topic), await doomed.connect(ada)];
    await member.subscribe(topic);
    await write(await doomed.connect(serviceToken), topic, 'token', { content: 'half' });
    await assert.rejects(survivor.connect(ada), /connection_limit/);
    await doomed.kill();
    assert.equal((await watcher.message('presence.leave')).data.client_id, member.clientId);
    assert.equal((await watcher.message('stream.error')).data.code, 'producer_disconnected');
    await eventually(() => survivor.connect(ada).catch(() => undefined));
  });

  it('takes its members along at once when it stops', async () => {
    await using hosts = new Hosts(redis.url, { redisLease: 60 });
    const [staying, stopping] = await hosts.pair();
    const [watcher, member] = [await reader(staying, 'room'), await reader(stopping, 'room')];
    await stopping.running.close();
    assert.equal((await watcher.message('presence.leave')).data.client_id, member.clientId);
    assert.equal(await redis.call('zcard', hosts.key('leases')), 1);
  });
});
