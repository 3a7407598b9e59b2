import assert from 'node:assert/strict';
import { describe, test } from 'node:test';
import { homeOf } from '../../actors/mailbox.ts';
import { AuditQueue } from '../../operator/audit/audit-queue.ts';
import { scrape, scraped } from '../admin/support/operator.ts';
import { Receiver } from '../admin/support/receiver.ts';
import { write } from '../bridge/hosts.ts';
import { eventually } from '../support/inbox.ts';
import { startTestServer, type TestServer } from '../support/server.ts';
import { list, names, userToken } from './support.ts';

/** So many topics, and with `shard` only such as live on that one of two. */
function topicsOf(prefix: string, count: number, shard?: number): string[] {
  const isMeant = (topic: string) => shard === undefined || homeOf(topic, 2) === shard;
  return names(prefix, count * 4 + 20)
    .filter(isMeant)
    .slice(0, count);
}

/** A user with so many open streams, each in a topic of its own. */
async function opener(server: TestServer, id: string, count: number, shard?: number) {
  const [client, topics] = [await server.connect(await userToken(id)), topicsOf(`user.${id}`, count, shard)];
  const replies = [];
  for (const topic of topics) replies.push(await write(client, topic, 'stream.start'));
  const endings = async () => {
    const read = (topic: string) => server.http('GET', `/v1/topics/${topic}/streams/s1`);
    return (await Promise.all(topics.map(read))).filter(({ json }) => json.status !== 'streaming').length;
  };
  return { client, topics, endings, outcomes: replies.map(({ type, code }) => code ?? type) };
}

describe('when the host is full, the largest holder gives way', { concurrency: true }, () => {
  test('of STREAM_MAX_OPEN', async () => {
    await using server = await startTestServer({ streamMaxOpen: 16 });
    const largest = await opener(server, 'largest', 4);
    const others = await Promise.all(list(4, (n) => opener(server, `other${n}`, 3)));
    const watcher = await server.connect();
    await watcher.subscribe('user.largest.*');

    assert.deepEqual((await opener(server, 'ada', 2)).outcomes, ['published', 'stream_limit']);
    assert.equal((await watcher.message('stream.error')).data.code, 'stream_limit');
    assert.deepEqual(await Promise.all([largest, ...others].map((user) => user.endings())), [1, 0, 0, 0, 0]);
    assert.equal((await write(await server.connect(), 'answers', 'stream.start')).type, 'published');
  });

  test('of the memory for open streams', async () => {
    await using server = await startTestServer({ historyMaxBytes: '1MB', streamMaxBytes: '128KB' });
    const ada = await opener(server, 'ada', 1);
    const hoarders = await Promise.all(list(10, (n) => opener(server, `hoarder${n}`, 2)));
    const refusals = [];
    for (const { client, topics } of hoarders)
      for (const topic of topics) {
        if (refusals.length > 0) break;
        const { code, message } = await write(client, topic, 'token', { content: 'x'.repeat(100_000) });
        if (code) refusals.push(message);
        // Ada's answer goes on throughout.
        assert.equal((await write(ada.client, ada.topics[0], 'token', { content: 'a' })).type, 'published');
      }
    const ended = await Promise.all(hoarders.map((user) => user.endings()));
    assert.ok(ended.some((count) => count > 0));
    assert.deepEqual((await opener(server, 'newcomer', 1)).outcomes, ['published']);
    assert.equal(await ada.endings(), 0);
  });

  test('of STREAM_MAX_OPEN, on whichever shard it is', async () => {
    await using server = await startTestServer({ workers: 2, streamMaxOpen: 32 });
    const watcher = await server.connect();
    await watcher.subscribe('user.**', { presence: false });
    // The others are the largest on the asker's shard, and hold enough to give way.
    const largest = await opener(server, 'largest', 4, 0);
    const others = await Promise.all(list(8, (n) => opener(server, `other${n}`, 3, 1)));
    await Promise.all(list(4, (n) => opener(server, `small${n}`, 1, 0)));

    assert.deepEqual((await opener(server, 'ada', 2, 1)).outcomes, ['published', 'stream_limit']);
    const { topic, data } = await watcher.message('stream.error');
    assert.deepEqual([largest.topics.includes(topic), data.code], [true, 'stream_limit']);
    const endings = await Promise.all([largest, ...others].map((user) => user.endings()));
    assert.deepEqual(endings, [1, ...list(8, () => 0)]);
  });

  test('of the memory for open streams, on whichever shard it is', async () => {
    await using server = await startTestServer({
      workers: 2,
      historyMaxBytes: '1MB',
      streamMaxBytes: '128KB',
    });
    const watcher = await server.connect();
    await watcher.subscribe('user.**', { presence: false, filter: { types: ['stream.error'] } });
    const largest = await opener(server, 'largest', 2, 0);
    for (const topic of largest.topics)
      await write(largest.client, topic, 'token', { content: 'x'.repeat(100_000) });
    // None of these holds twice what another does, so nobody on their shard can give way.
    const writers = await Promise.all(list(80, (n) => opener(server, `writer${n}`, 1, 1)));
    for (const { client, topics } of writers) {
      if (watcher.frames.all.some(({ message_type: type }) => type === 'stream.error')) break;
      assert.equal(
        (await write(client, topics[0], 'token', { content: 'x'.repeat(20_000) })).type,
        'published',
      );
    }
    const { topic, data } = await watcher.message('stream.error');
    assert.deepEqual([largest.topics.includes(topic), data.code], [true, 'stream_too_large']);
  });

  test('of history, on whichever shard it is', async () => {
    await using server = await startTestServer({ workers: 2, historyMaxBytes: '1MB' });
    const kept = async (topics: string[]) => {
      const pages = await Promise.all(
        topics.map((topic) => server.http('GET', `/v1/topics/${topic}/history`)),
      );
      return pages.filter(({ json }) => json.messages.length > 0).length;
    };
    // The service stays within its shard's half, and the users take their shard past the other.
    const [bulk, notes] = [topicsOf('bulk', 20, 0), [] as string[]];
    for (const topic of bulk) await server.publish(topic, 'x'.repeat(20_000));
    for (let n = 0; n < 30; n++) {
      const [client, [topic]] = [
        await server.connect(await userToken(`u${n}`)),
        topicsOf(`user.u${n}`, 1, 1),
      ];
      await client.publish(topic, 'x'.repeat(20_000));
      notes.push(topic);
    }
    await eventually(async () => (await kept(bulk)) < bulk.length);
    assert.equal(await kept(notes), notes.length);
  });

  test("of the webhook's queue", async (t) => {
    const backend = await Receiver.start(t);
    backend.answer = () => 503;
    const options = { ...backend.options, webhookQueueBytes: '32KB', logLevel: 'silent' };
    await using server = await startTestServer(options);
    for (const id of list(5, (n) => `busy${n}`))
      await (await server.connect(await userToken(id))).subscribe(names(`system.${id}`, 10));
    await (await server.connect(await userToken('ada'))).subscribe('system.wanted');
    backend.answer = () => 200;
    await backend.next('topic.occupied', 'system.wanted');
    await scraped(server, { webhook_queued: 0 });
    const metrics = await scrape(server);
    const [delivered, lost] = ['delivered', 'lost'].map(
      (how) => metrics[`webhook_events_total{outcome="${how}"}`],
    );
    assert.deepEqual([delivered + lost, lost > 0], [51, true]);
  });

  test("of the audit log's queue", async () => {
    const [written, mended] = [[], Promise.withResolvers()];
    let lost = 0;
    const sink = {
      maxBatchBytes: 300,
      write: (records) => mended.promise.then(() => void written.push(...records.map(({ line }) => line))),
    };
    const queue = new AuditQueue(sink, 1000, {
      queued() {},
      delivered() {},
      lost: (count) => (lost += count),
    });
    const add = (tenant: string, line: string) => queue.add(tenant, { key: 'a', line, sizeBytes: 100 });
    for (const line of list(6, (n) => `busy${n}`)) add('busy', line);
    add('ada', 'wanted');
    mended.resolve();
    await eventually(() => written.length === 5);
    assert.deepEqual([written, lost], [['busy0', 'busy1', 'busy2', 'busy3', 'wanted'], 2]);
  });
});
