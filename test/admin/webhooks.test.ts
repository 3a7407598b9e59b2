import assert from 'node:assert/strict';
import { describe, test } from 'node:test';
import { startTestServer } from '../support/server.ts';
import { scraped } from './support/operator.ts';
import { Receiver } from './support/receiver.ts';

const [DELIVERED, LOST] = ['delivered', 'lost'].map(
  (outcome) => `webhook_events_total{outcome="${outcome}"}`,
);

describe('webhooks', { concurrency: true }, () => {
  test('tell of the first reader and the last, once, over all shards', async (t) => {
    const backend = await Receiver.start(t);
    await using server = await startTestServer({ ...backend.options, workers: 2 });
    await (await server.connect()).subscribe('room.*');
    const readers = [await server.connect(), await server.connect(), await server.connect()];
    for (const reader of readers) await reader.subscribe('room.a');
    const event = await backend.next('topic.occupied', 'room.a');
    assert.deepEqual(event.data, { topic: 'room.a' });
    assert.equal(new Date(event.timestamp).toISOString(), event.timestamp);
    for (const reader of readers) await reader.close();
    await backend.next('topic.vacant', 'room.a');
    await scraped(server, { [DELIVERED]: 2, webhook_queued: 0 });
  });

  test('tell how each stream ended, without its text', async (t) => {
    const backend = await Receiver.start(t);
    await using server = await startTestServer({
      ...backend.options,
      webhookEvents: 'stream.ended',
      webhookTopics: 'chat.*',
    });
    await (await server.connect()).subscribe('chat.a');
    await server.http('POST', '/v1/topics/other.a/streams?format=text', { body: 'private' });
    await server.http('POST', '/v1/topics/chat.a/streams?format=text&id=s1', { body: 'private' });
    for (const stream_id of ['s2', 's3'])
      await server.publish('chat.a', { stream_id, content: 'private' }, { type: 'token' });
    await server.http('DELETE', '/v1/topics/chat.a/streams/s2');
    await server.publish(
      'chat.a',
      { stream_id: 's3', code: 'boom', message: 'é'.repeat(5000) },
      { type: 'stream.error' },
    );

    await backend.accepted.until(() => backend.accepted.all.length === 3);
    assert.deepEqual(
      backend.accepted.all.map(({ data }) => data),
      [
        { topic: 'chat.a', stream_id: 's1', status: 'completed' },
        { topic: 'chat.a', stream_id: 's2', status: 'cancelled', reason: 'user' },
        { topic: 'chat.a', stream_id: 's3', status: 'failed', code: 'boom', message: 'é'.repeat(1000) },
      ],
    );
  });

  test('are retried under one id and in order, holding up neither other topics nor messages', async (t) => {
    const backend = await Receiver.start(t);
    backend.answer = ({ data }) => (data.topic === 'stuck' ? 500 : 200);
    await using server = await startTestServer(backend.options);
    const reader = await server.connect();
    for (const type of ['subscribe', 'unsubscribe', 'subscribe'])
      await reader.request({ type, topics: ['stuck'] });
    await reader.subscribe('free');
    await backend.next('topic.occupied', 'free');
    await server.publish('stuck', 'on time');
    assert.equal((await reader.message()).data, 'on time');

    const attempts = () => backend.attempts.all.filter(({ data }) => data.topic === 'stuck');
    await backend.attempts.until(() => attempts().length >= 2);
    assert.deepEqual(
      [...new Set(attempts().map(({ headers }) => headers['webhook-id']))],
      [attempts()[0].id],
    );
    backend.answer = () => 200;
    await scraped(server, { [DELIVERED]: 4, [LOST]: 0 });
    assert.deepEqual(backend.typesOf('stuck'), ['topic.occupied', 'topic.vacant', 'topic.occupied']);
  });

  test('get past silence, a reset, a redirect and Retry-After', async (t) => {
    const backend = await Receiver.start(t);
    const answers = [
      (response) => (response.setHeader('retry-after', 1), 429),
      () => undefined,
      (response) => void response.destroy(),
      (response) => (response.setHeader('location', '/elsewhere'), 307),
    ];
    backend.answer = (_event, response) => (answers.shift() ?? (() => 200))(response);
    const webhookUrl = backend.url.replace('//', '//hook:p%40ss@');
    await using server = await startTestServer({ ...backend.options, webhookUrl, webhookTimeout: 1 });
    await (await server.connect()).subscribe('a');
    await backend.next('topic.occupied', 'a');
    const [first, second] = backend.attempts.all;
    assert.ok(second.at - first.at >= 1000);
    assert.equal(first.headers.authorization, `Basic ${btoa('hook:p@ss')}`);
    assert.deepEqual(
      backend.attempts.all.map(({ path }) => path),
      new Array(5).fill('/hook'),
    );
  });

  test('are counted as lost when the queue is full or their time is up, and later ones go through', async (t) => {
    const backend = await Receiver.start(t);
    backend.answer = () => 503;
    await using server = await startTestServer({
      ...backend.options,
      webhookQueueBytes: '8KB',
      webhookRetryPeriod: 1,
      logLevel: 'silent',
    });
    const reader = await server.connect();
    await reader.subscribe(Array.from({ length: 20 }, (_, n) => `many.t${n}`));
    await scraped(server, { [LOST]: 20, webhook_queued: 0 });
    assert.ok(new Set(backend.attempts.all.map(({ id }) => id)).size <= 6);
    backend.answer = () => 200;
    await reader.subscribe('later');
    await backend.next('topic.occupied', 'later');
  });

  test('that wait get a last chance at a stop, with the vacancies that it causes', async (t) => {
    const backend = await Receiver.start(t);
    backend.answer = (_event, response) => (response.setHeader('retry-after', 60), 503);
    await using server = await startTestServer(backend.options);
    await (await server.connect()).subscribe('a');
    await scraped(server, { webhook_failures_total: 1 });
    backend.answer = () => 200;
    await server.running.close();
    assert.deepEqual(backend.typesOf('a'), ['topic.occupied', 'topic.vacant']);
  });
});
