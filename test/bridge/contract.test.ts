import assert from 'node:assert/strict';
import { after, before, describe, it } from 'node:test';
import { eventually } from '../support/inbox.ts';
import { needsRedis, RedisCluster, TestRedis } from '../support/redis.ts';
import { adminToken, serviceToken, type TestServer, token } from '../support/server.ts';
import { dataOf, gapsOf, Hosts, pour, range, reader, textOf, write } from './hosts.ts';

const OPTIONS = { historyMaxMessages: 20, maxConnectionsPerUser: 3 };
const shapes = [
  { name: 'one host', start: async () => undefined, options: { skip: false } },
  { name: 'two hosts on Redis', start: () => TestRedis.start(), options: needsRedis },
  { name: 'two hosts on Redis Cluster', start: () => RedisCluster.start(), options: needsRedis },
];

// Every test uses two doors to one server. With one host, they are the same door.
for (const { name, start, options } of shapes) {
  describe(name, { ...options, concurrency: true }, () => {
    let redis: TestRedis | RedisCluster | undefined;
    let hosts: Hosts;
    let a: TestServer;
    let b: TestServer;
    before(async () => {
      redis = await start();
      hosts = new Hosts(redis?.url, OPTIONS);
      a = await hosts.start({ workers: 2 });
      b = redis ? await hosts.start() : a;
    });
    after(async () => {
      await hosts[Symbol.asyncDispose]();
      await redis?.stop();
    });

    it('gives everyone one order, and keeps that of each publisher', async () => {
      const readers = await Promise.all([a, b].map((host) => reader(host, 'order')));
      const publishers = await Promise.all([a, b].map((host) => host.connect()));
      for (const n of range(300))
        publishers.forEach((client, by) => client.send({ type: 'publish', topic: 'order', data: { by, n } }));
      const [seen] = await Promise.all(readers.map((client) => dataOf(client, 600)));
      assert.deepEqual(readers[0].messages, readers[1].messages);
      assert.deepEqual(
        readers[0].messages.map(({ offset }) => offset),
        range(600, 1),
      );
      for (const by of [0, 1])
        assert.deepEqual(
          seen.filter((data) => data.by === by).map(({ n }) => n),
          range(300),
        );
      const ids = readers[0].messages.map(({ id }) => id);
      assert.deepEqual(ids, ids.toSorted());
    });

    it('keeps the spelling of data, live and in history', async () => {
      const data = '{"n":9007199254740993,"f":1.0,"s":"\\ud800 é\\n"}';
      const live = await reader(b, 'spelling');
      const { json } = await a.http('POST', '/v1/topics/spelling/messages', {
        body: `{"type":"tÿpe","ttl":60,"data":${data}}`,
      });
      const message = await live.message();
      assert.deepEqual([message.id, message.message_type, message.ttl], [json.id, 'tÿpe', 60]);
      assert.ok(live.texts.at(-1)!.includes(data));
      assert.ok((await a.http('GET', '/v1/topics/spelling/history')).text.includes(data));
    });

    it('resumes from a position, and reports a gap past what is kept', async () => {
      const receipts = [];
      for (const n of range(30)) receipts.push(await a.publish('resume', n));
      const from = async ({ epoch, offset }: any) =>
        (await reader(b, 'resume', { resume: { resume: { epoch, offset } } })).subscribed;
      const near = await from(receipts[24]);
      assert.deepEqual([near.history.map(({ data }: any) => data), near.gaps], [range(5, 25), []]);
      const far = await from(receipts[2]);
      assert.deepEqual([far.history.map(({ data }: any) => data), far.gaps], [range(20, 10), ['resume']]);
    });

    it('answers a repeated idempotency key with the first result', async () => {
      const post = (host: TestServer) =>
        host.http('POST', '/v1/topics/once/messages', {
          body: { data: 1 },
          headers: { 'idempotency-key': 'k {1}' },
        });
      const answers = await Promise.all([a, b, a, b].map(post));
      assert.equal(new Set(answers.map(({ text }) => text)).size, 1);
      assert.equal((await b.http('GET', '/v1/topics/once/history')).json.messages.length, 1);
    });

    it('brings a wildcard old topics and new ones, from their first message', async () => {
      await a.publish('wild.old', 'before');
      const client = await reader(b, 'wild.*');
      const publisher = await a.connect();
      for (const n of range(40)) {
        publisher.send({ type: 'publish', topic: `wild.t${n}`, data: 'passing', transient: true });
        publisher.send({ type: 'publish', topic: `wild.t${n}`, data: 'kept' });
      }
      await b.publish('wild.local', 'here');
      await a.publish('wild.old', 'after');
      await dataOf(client, 82);
      const of = (topic: string) =>
        client.messages.filter((message) => message.topic === topic).map(({ data }) => data);
      for (const n of range(40)) assert.deepEqual(of(`wild.t${n}`), ['passing', 'kept']);
      assert.deepEqual([of('wild.old'), of('wild.local'), gapsOf(client)], [['after'], ['here'], []]);
    });

    it('resumes a wildcard from its watermark', async () => {
      const first = await reader(a, 'mark.**');
      const { epoch, offset } = await b.publish('mark.known', 1);
      await first.message();
      const { watermark } = await first.request({ type: 'ping' });
      await first.close();
      await a.publish('mark.known', 2);
      await a.publish('mark.new.deep', 3);
      const { subscribed } = await reader(b, 'mark.**', {
        resume: { 'mark.known': { epoch, offset } },
        resume_since: watermark,
      });
      assert.deepEqual(
        [subscribed.history.map(({ data }: any) => data).sort(), subscribed.gaps],
        [[2, 3], []],
      );
    });

    it('shares presence: joins, updates by either door, and leaves', async () => {
      const ada = await token({ sub: 'ada' });
      const [watcher, wildcard] = [
        await reader(b, 'user.ada.room', { presence: false }),
        await reader(b, 'user.ada.*'),
      ];
      const member = await a.connect(ada);
      await member.subscribe('user.ada.room');
      const presence = async () => (await b.http('GET', '/v1/topics/user.ada.room/presence')).json;
      assert.deepEqual(
        (await presence()).members.map(({ client_id }: any) => client_id),
        [member.clientId],
      );
      assert.equal((await watcher.message('presence.join')).data.user_id, 'ada');

      await member.request({ type: 'presence.update', data: { status: 'typing' } });
      assert.equal((await watcher.message('presence.update')).data.status, 'typing');
      const body = { type: 'presence.update', data: { status: 'away' } };
      await b.http('POST', '/v1/topics/user.ada.room/messages', { token: ada, body });
      await member.frames.take((frame) => frame.data?.status === 'away');

      await member.subscribe('user.ada.quiet');
      await wildcard.frames.take(
        (frame) => frame.message_type === 'presence.join' && frame.topic === 'user.ada.quiet',
      );
      await member.close();
      assert.equal((await watcher.message('presence.leave')).data.client_id, member.clientId);
      assert.equal((await presence()).count, 0);
      assert.equal(watcher.frames.all.filter((frame) => frame.message_type === 'presence.update').length, 2);
    });

    it('lists topics with their readers and history', async () => {
      await Promise.all([reader(a, 'list.read'), reader(b, 'list.read'), a.publish('list.written', 1)]);
      const { epoch, timestamp } = await a.publish('list.written', 2);
      const { topics } = (await b.http('GET', '/v1/topics?prefix=list.', { token: adminToken })).json;
      assert.deepEqual(
        topics.map(({ topic, subscribers, members }: any) => [topic, subscribers, members]),
        [
          ['list.read', 2, 2],
          ['list.written', 0, 0],
        ],
      );
      assert.deepEqual(topics[1], {
        ...topics[1],
        messages: 2,
        epoch,
        offset: 2,
        last_message_at: timestamp,
      });
    });

    it("limits a user's connections", async () => {
      const user = await token({ sub: 'many-tabs' });
      const tabs = [await a.connect(user), await a.connect(user), await a.connect(user)];
      const refused = () =>
        b.connect(user).then(
          (tab) => tab.close().then(() => false),
          (error) => /connection_limit/.test(error.message),
        );
      await eventually(refused);
      await tabs[0].close();
      await eventually(async () => !(await refused()));
    });

    it('ends 100 unawaited deltas with the ending, everywhere', async () => {
      const readers = await Promise.all([a, b].map((host) => reader(host, 'deltas')));
      const producer = await a.connect();
      pour(producer, 'deltas', 'stream.start');
      for (const n of range(100)) pour(producer, 'deltas', 'token', { content: `${n} ` });
      pour(producer, 'deltas', 'message.complete');
      for (const client of readers) {
        assert.equal((await client.message('message.complete')).offset, 102);
        assert.equal(textOf(client.messages), `${range(100).join(' ')} `);
        assert.equal(client.messages.at(-1).message_type, 'message.complete');
      }
    });

    it('gives a late reader the whole open stream, merged, past any number of messages', async () => {
      const producer = await a.connect();
      await write(producer, 'late', 'stream.start', { metadata: { model: 'm' } });
      await Promise.all(range(150).map((n) => write(producer, 'late', 'token', { content: `${n},` })));
      await Promise.all(range(50).map((n) => producer.publish('late', n)));
      const { history } = (await reader(b, 'late')).subscribed;
      assert.deepEqual(
        history.map(({ type }: any) => type),
        ['stream.start', 'token'],
      );
      assert.deepEqual([history[0].data.metadata, textOf(history)], [{ model: 'm' }, `${range(150)},`]);
    });

    it('cancels a stream, tells its producer, and keeps it closed', async () => {
      const producer = await a.connect();
      await write(producer, 'stop', 'stream.start');
      assert.equal((await b.http('DELETE', '/v1/topics/stop/streams/s1')).json.status, 'cancelled');
      assert.equal((await producer.next('stream.cancelled')).stream_id, 's1');
      assert.equal((await write(producer, 'stop', 'token', { content: 'x' })).code, 'stream_cancelled');
      assert.equal((await write(await b.connect(), 'stop', 'stream.start')).code, 'stream_cancelled');
    });

    it('lets a retry withdraw the first attempt and shut out its producer', async () => {
      const [first, second, client] = [await a.connect(), await b.connect(), await reader(a, 'retry')];
      await write(first, 'retry', 'stream.start');
      await write(first, 'retry', 'token', { content: 'wrong' });
      await write(second, 'retry', 'stream.start');
      await first.next('stream.superseded');
      assert.equal((await write(first, 'retry', 'token', { content: 'late' })).code, 'stream_superseded');
      await write(second, 'retry', 'token', { content: 'right' });
      await write(second, 'retry', 'message.complete');
      assert.equal((await write(second, 'retry', 'token', { content: 'more' })).code, 'stream_ended');
      await client.message('message.complete');
      assert.deepEqual(
        client.messages.map(({ message_type }) => message_type),
        ['stream.start', 'token', 'stream.reset', 'token', 'message.complete'],
      );
      assert.equal((await a.http('GET', '/v1/topics/retry/streams/s1')).json.content, 'right');
    });

    it('cancels a piped stream only once nobody watches', async () => {
      const watcher = await reader(b, 'watched');
      let feed!: ReadableStreamDefaultController;
      const piped = fetch(`${a.url}/v1/topics/watched/streams?format=text&cancel_unwatched=2`, {
        method: 'POST',
        headers: { authorization: `Bearer ${serviceToken}` },
        body: new ReadableStream({ start: (controller) => (feed = controller).enqueue(Buffer.from('.')) }),
        duplex: 'half',
      } as RequestInit);
      const dripping = setInterval(() => feed.enqueue(Buffer.from('.')), 100).unref();
      await watcher.frames.until(
        () => textOf(watcher.messages).length > 30 || watcher.messages.at(-1)?.data.reason,
      );
      assert.equal(watcher.messages.at(-1).message_type, 'token');
      await watcher.close();
      const outcome: any = await (await piped).json();
      clearInterval(dripping);
      assert.deepEqual([outcome.status, outcome.reason], ['cancelled', 'unwatched']);
    });
  });
}
