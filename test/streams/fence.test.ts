import assert from 'node:assert/strict';
import { randomUUID } from 'node:crypto';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { after, before, describe, test } from 'node:test';
import { draftOf } from '../../core/message.ts';
import { admit, type Fence } from '../../core/streams/fence.ts';
import { Hosts, pour, range, reader, write } from '../bridge/hosts.ts';
import { needsRedis, TestRedis } from '../support/redis.ts';
import { type TestServer, token } from '../support/server.ts';
import { SocketClient } from '../support/socket-client.ts';
import { bystander } from '../tenants/support.ts';
import { holds, Pipe, stateOf } from './support/pipe.ts';

const folder = mkdtempSync(join(tmpdir(), 'ringcast-fence-'));
const rulesFile = join(folder, 'rules.json');
const anyone = { authenticated: true };
writeFileSync(
  rulesFile,
  JSON.stringify([
    { pattern: 'doc.<id>', require: anyone, publish: anyone, run: true, cancel: { session_owner: '<id>' } },
    { pattern: 'user.<id>.**', require: { user_id: '<id>' } },
  ]),
);
after(() => rmSync(folder, { recursive: true }));

test('a reset that was on its way from a replaced pipe does not take the stream back', () => {
  const fence: Fence = { status: 'streaming', owner: 'us', producer: 'pipe:new', shutOut: ['pipe:old'] };
  const reset = draftOf('doc.a', 'stream.reset', Buffer.from('{}'), 'us');
  const from = (producer: string): any => admit(fence, reset, { id: 's', producer, cancelUnwatchedMs: 0 });
  assert.equal(from('pipe:old').code, 'stream_superseded');
  assert.equal(from('pipe:new').draft.type, 'stream.reset');
});

test("a service's answer is its own for as long as history has it, however many have ended since", async () => {
  await using hosts = new Hosts(undefined, { rulesFile });
  const host = await hosts.start();
  const noticedNothing = await bystander(host);
  const [service, user] = [await host.connect(), await host.connect(await token({ sub: 'eve' }))];
  await new Pipe(host, 'doc.a').end('Ours');
  for (const n of range(20_001)) pour(service, 'x'.repeat(255), 'stream.error', {}, `${n}`.padEnd(128, '_'));
  await write(service, 'doc.b', 'stream.error');
  for (const type of ['token', 'stream.reset'])
    assert.equal((await write(user, 'doc.a', type, { content: 'X' }, 's')).code, 'forbidden');
  assert.equal((await write(service, 'doc.a', 'token', { content: 'X' }, 's')).code, 'stream_ended');
  await noticedNothing();
});

test("a user who fills a stream does not make the service's answer too large", async () => {
  await using hosts = new Hosts(undefined, { rulesFile, streamMaxBytes: 10_000 });
  const host = await hosts.start();
  const [service, user] = [await host.connect(), await host.connect(await token({ sub: 'eve' }))];
  await write(user, 'doc.a', 'stream.start', { metadata: { filling: 'x'.repeat(7000) } });
  for (const content of ['y', 'z'].map((letter) => letter.repeat(4000)))
    assert.equal((await write(service, 'doc.a', 'token', { content })).type, 'published');
});

for (const withRedis of [false, true]) {
  describe(
    withRedis ? 'on two hosts' : 'on one host',
    { ...(withRedis && needsRedis), concurrency: true },
    () => {
      let redis: TestRedis | undefined;
      let hosts: Hosts;
      let one: TestServer, other: TestServer;
      before(async () => {
        redis = withRedis ? await TestRedis.start() : undefined;
        hosts = new Hosts(redis?.url, {
          rulesFile,
          rateLimitUser: 10,
          maxMessageBytes: 1500,
          streamMaxOpenPerTopic: 2,
        });
        one = await hosts.start({ workers: 2 });
        other = withRedis ? await hosts.start() : one;
      });
      after(async () => {
        await hosts[Symbol.asyncDispose]();
        await redis?.stop();
      });

      async function scene() {
        const id = randomUUID();
        const topic = `doc.${id}`;
        const [writer, moderator] = await Promise.all([
          token({ sub: `w-${id}` }),
          token({ sub: `m-${id}`, sessions: [id] }),
        ]);
        const stop = (as = moderator) =>
          other.http('DELETE', `/v1/topics/${topic}/streams/s?reason=enough`, { token: as });
        return { topic, writer, moderator, stop, watcher: await reader(one, topic) };
      }

      test("a user can neither alter, end nor replace a service's stream, by any route", async (t) => {
        const { topic, writer, watcher, stop } = await scene();
        const noticedNothing = await bystander(one);
        const pipe = new Pipe(one, topic).write('Ours');
        await holds(one, topic, 'Ours');
        const user = await other.connect(writer);
        for (const type of [
          'token',
          'stream.cancelled',
          'stream.reset',
          'stream.start',
          'stream.error',
          'message.complete',
        ])
          assert.equal((await write(user, topic, type, { content: 'X' }, 's')).code, 'forbidden', type);
        const body = { type: 'token', data: { stream_id: 's', content: 'X' } };
        assert.equal(
          (await other.http('POST', `/v1/topics/${topic}/messages`, { token: writer, body })).status,
          403,
        );
        assert.equal(
          (await other.http('POST', `/v1/topics/${topic}/streams?id=s`, { token: writer, body: 'X' })).status,
          403,
        );
        const link = await SocketClient.open(`${other.url.replace('http', 'ws')}/v1/pipe`);
        const piper = await token({ sub: topic });
        t.after(() => link.close());
        for (const [at, wish] of [{}, { returning: true }, { regenerate: true }].entries()) {
          link.send({ type: 'open', ref: at + 1, token: piper, topic, id: 's', attempt: 'z', ...wish });
          assert.equal((await link.next('refused')).code, 'forbidden');
        }
        assert.equal((await stop(writer)).status, 403);
        assert.equal((await pipe.end(' alone')).status, 'completed');
        assert.equal((await watcher.message('message.complete')).data.content, 'Ours alone');
        assert.equal((await write(user, topic, 'stream.start', {}, 's')).code, 'forbidden');
        await noticedNothing();
      });

      for (const first of ['token', 'stream.start', 'stream.cancelled', 'stream.error', 'message.complete']) {
        test(`an answer that begins with a token is the service's alone, after a user's ${first}`, async () => {
          const { topic, writer, watcher } = await scene();
          const noticedNothing = await bystander(one);
          const [user, service] = [await other.connect(writer), await one.connect()];
          await write(user, topic, first, { content: 'Theirs' }, 's');
          assert.equal((await write(service, topic, 'token', { content: 'Ours' }, 's')).type, 'published');
          for (const type of ['token', 'stream.reset', 'stream.cancelled', 'message.complete'])
            assert.equal((await write(user, topic, type, { content: 'X' }, 's')).code, 'forbidden', type);
          await write(service, topic, 'token', { content: ' alone' }, 's');
          await write(service, topic, 'message.complete', {}, 's');
          const { status, content } = await stateOf(other, topic);
          assert.deepEqual([status, content], ['completed', 'Ours alone']);
          await watcher.frames.until(() => watcher.messages.length === 5, 'the ending');
          assert.deepEqual(
            watcher.messages.map((message) => message.message_type),
            [first, 'stream.reset', 'token', 'token', 'message.complete'],
          );
          assert.deepEqual(watcher.messages[1].data, { stream_id: 's', metadata: {} });
          await noticedNothing();
        });
      }

      test("a user's stream does not hide that the service's first token was lost", async () => {
        const { topic, writer, watcher } = await scene();
        await write(await other.connect(writer), topic, 'stream.error', {}, 's');
        await watcher.message('stream.error');
        const service = await one.connect();
        pour(service, topic, 'token', { content: 'x'.repeat(2000) }, 's');
        await write(service, topic, 'token', { content: 'rest' }, 's');
        assert.equal((await write(service, topic, 'message.complete', {}, 's')).type, 'error');
        assert.equal((await stateOf(one, topic)).status, 'failed');
      });

      test("an answer that is only its ending has none of a user's parts", async () => {
        const { topic, writer } = await scene();
        const call = { call_id: 'c', name: 'pay', arguments: {} };
        await write(await other.connect(writer), topic, 'tool.call', call, 's');
        await write(await one.connect(), topic, 'message.complete', { content: 'Ours' }, 's');
        const { content, tool_calls } = await stateOf(one, topic);
        assert.deepEqual([content, tool_calls], ['Ours', []]);
      });

      test("a user's pipe that was cancelled for having no reader stops no service", async () => {
        const topic = `doc.${randomUUID()}`;
        const authorization = `Bearer ${await token({ sub: topic })}`;
        const theirs = new Pipe(other, topic, 'id=s&cancel_unwatched=0.001', { authorization });
        assert.equal((await theirs.write('Theirs').answer).status, 'cancelled');
        assert.equal((await new Pipe(one, topic).end('Ours')).status, 'completed');
      });

      test("a stop with the right to it holds though a user had the stream's id", async () => {
        const { topic, writer, stop } = await scene();
        await write(await other.connect(writer), topic, 'token', { content: 'Theirs' }, 's');
        await stop();
        const refusal = await write(await one.connect(), topic, 'token', { content: 'Ours' }, 's');
        assert.equal(refusal.code, 'stream_cancelled');
      });

      test("a service that adds to a user's pipe takes the stream from it, and may end it", async () => {
        const { topic, writer } = await scene();
        const theirs = new Pipe(other, topic, 'id=s', { authorization: `Bearer ${writer}` }).write('Theirs');
        await holds(one, topic, 'Theirs');
        const service = await one.connect();
        await write(service, topic, 'tool.result', { call_id: 'c', result: 1 }, 's');
        assert.equal((await theirs.answer).code, 'stream_superseded');
        await write(service, topic, 'message.complete', {}, 's');
        const { status, content } = await stateOf(one, topic);
        assert.deepEqual([status, content], ['completed', 'Theirs']);
      });

      test('a published stop ends a stream of another only with the right to cancel', async () => {
        const { topic, moderator } = await scene();
        const pipe = new Pipe(one, topic).write('Ours');
        await holds(one, topic, 'Ours');
        const user = await other.connect(moderator);
        assert.equal((await write(user, topic, 'token', { content: 'X' }, 's')).code, 'forbidden');
        assert.equal(
          (await write(user, topic, 'stream.cancelled', { reason: 'user' }, 's')).type,
          'published',
        );
        assert.equal((await pipe.answer).status, 'cancelled');
      });

      test('a user who takes an id first and cancels it does not stop the service that it was meant for', async () => {
        const { topic, writer } = await scene();
        const user = await other.connect(writer);
        assert.equal((await write(user, topic, 'stream.cancelled', {}, 's')).type, 'published');
        assert.equal((await new Pipe(one, topic).end('Ours')).status, 'completed');
        assert.equal((await write(user, topic, 'stream.start', {}, 's')).code, 'forbidden');
      });

      test('a user goes on with their own stream on another connection, and a service may add to it', async () => {
        const { topic, writer } = await scene();
        await write(await one.connect(writer), topic, 'token', { content: 'a' }, 's');
        const user = await other.connect(writer);
        await write(user, topic, 'token', { content: 'b' }, 's');
        await write(await other.connect(), topic, 'token', { content: 'c', continue: true }, 's');
        assert.equal((await write(user, topic, 'token', { content: 'd' }, 's')).code, 'forbidden');
        assert.equal((await stateOf(one, topic)).content, 'abc');
      });

      test("the right to start runs does not stop another's", async () => {
        const { topic, writer, moderator } = await scene();
        const id = 'run_01JF0000000000000000000000';
        await write(await one.connect(), topic, 'stream.start', { metadata: { user_id: 'someone' } }, id);
        const stop = (as: string) => other.http('DELETE', `/v1/topics/${topic}/runs/${id}`, { token: as });
        assert.equal((await stop(writer)).status, 403);
        assert.equal((await stop(moderator)).json.status, 'cancelled');
      });

      test('a stop that comes before its stream holds, and takes no place in history meanwhile', async () => {
        const { topic, watcher, stop } = await scene();
        assert.deepEqual((await stop()).json, { stream_id: 's', status: 'cancelled' });
        assert.deepEqual((await one.http('GET', `/v1/topics/${topic}/history`)).json.messages, []);
        const { http, status, reason } = await new Pipe(one, topic).write('Too late').answer;
        assert.deepEqual([http, status, reason], [200, 'cancelled', 'enough']);
        await watcher.message('stream.cancelled');
        assert.deepEqual(
          watcher.messages.map((message) => message.message_type),
          ['stream.start', 'stream.cancelled'],
        );
      });

      test('a stop also holds for a stream that begins with a token', async () => {
        const { topic, stop } = await scene();
        const producer = await one.connect();
        await stop();
        await write(producer, topic, 'token', { content: 'a' }, 's');
        assert.equal((await write(producer, topic, 'token', { content: 'b' }, 's')).code, 'stream_cancelled');
      });

      test("a large stop is not kept aside, where it would be in no user's share", async () => {
        const { topic, moderator } = await scene();
        const user = await one.connect(moderator);
        const { offset } = await write(user, topic, 'stream.cancelled', { reason: 'x'.repeat(1100) }, 's');
        assert.equal(offset, 1);
        assert.equal((await new Pipe(other, topic).end('Too late')).code, 'stream_cancelled');
      });

      test("a service does not continue what a user wrote under its answer's id", async () => {
        const { topic, writer } = await scene();
        const user = await other.connect(writer);
        await write(user, topic, 'token', { content: 'Theirs' }, 's');
        await write(user, topic, 'message.complete', {}, 's');
        await new Pipe(one, topic, 'id=s&continue=true').end('Ours');
        assert.equal((await stateOf(one, topic)).content, 'Ours');
      });

      test('only a deliberate new attempt follows a stop', async () => {
        const { topic, stop } = await scene();
        const first = new Pipe(one, topic).write('First');
        await holds(one, topic, 'First');
        await stop();
        await first.answer;
        assert.equal((await new Pipe(other, topic).end('Retry')).code, 'stream_cancelled');
        const producer = await other.connect();
        await write(producer, topic, 'stream.start', { regenerate: true }, 's');
        await write(producer, topic, 'token', { content: 'Second' }, 's');
        assert.equal((await stateOf(one, topic)).content, 'Second');
      });

      const losses = {
        rate_limited: (client, topic) => {
          for (let count = 0; count < 40; count++) pour(client, topic, 'token', { content: 'x' }, 's');
        },
        message_too_large: (client, topic) =>
          pour(client, topic, 'token', { content: 'x'.repeat(2000) }, 's'),
        'message_too_large, unread': (client, topic) =>
          pour(client, topic, 'token', { content: 'x'.repeat(100_000) }, 's'),
        invalid_message: (client, topic) => pour(client, topic, 'token', { content: 7 }, 's'),
        invalid_json: (client, topic) =>
          client.send(`{"type":"publish","topic":"${topic}","message_type":"token","data":{"content":"\n"}}`),
      };
      for (const [name, lose] of Object.entries(losses)) {
        test(`a stream that lost a message with no ref fails: ${name}`, async () => {
          const { topic, writer, watcher } = await scene();
          const client = await other.connect(writer);
          pour(client, topic, 'token', { content: 'a' }, 's');
          lose(client, topic);
          pour(client, topic, 'message.complete', {}, 's');
          assert.equal((await watcher.message('stream.error')).data.code, name.split(',')[0]);
          assert.equal((await stateOf(one, topic)).status, 'failed');
        });
      }

      test('a stream whose very first message was lost fails too', async () => {
        const { topic, writer, watcher } = await scene();
        const client = await other.connect(writer);
        losses.message_too_large(client, topic);
        pour(client, topic, 'token', { content: 'rest' }, 's');
        pour(client, topic, 'message.complete', {}, 's');
        await watcher.message('stream.error');
        const { status, content } = await stateOf(one, topic);
        assert.deepEqual([status, content], ['failed', '']);
      });

      test('a stream whose beginning met the limit of open streams does not begin in the middle', async () => {
        const { topic } = await scene();
        const client = await one.connect();
        await reader(one, topic);
        for (const id of ['x', 'y']) await write(client, topic, 'stream.start', {}, id);
        await stateOf(one, topic, 'y');
        pour(client, topic, 'token', { content: 'lost' }, 's');
        assert.equal((await client.next('error')).code, 'stream_limit');
        await write(client, topic, 'message.complete', {}, 'x');
        assert.equal((await write(client, topic, 'message.complete', {}, 's')).code, 'unavailable');
      });

      /** Each list of `[content, index?]` comes on a connection of its own, and the last also completes. */
      async function acrossReconnects(connections: any[][][], ending: object) {
        const { topic, watcher } = await scene();
        for (const [at, deltas] of connections.entries()) {
          const client = await (at % 2 ? other : one).connect();
          if (at === 0) await write(client, topic, 'stream.start', {}, 's');
          for (const [content, index, type = 'token'] of deltas)
            pour(client, topic, type, { content, index }, 's');
          if (at === connections.length - 1) pour(client, topic, 'message.complete', ending, 's');
          else
            await watcher.frames
              .take(({ data }) => data?.content === deltas.at(-1)![0])
              .then(() => client.close());
        }
        const { message_type, data } = await watcher.frames.take((frame) =>
          /complete|error/.test(frame.message_type),
        );
        return data.code ?? message_type;
      }
      const numbered = (...indexes: number[]) => indexes.map((index) => [`t${index} `, index]);

      test('a stream fails whose index or content shows that a message was lost in a reconnect', async () => {
        const endings = await Promise.all([
          acrossReconnects([numbered(0, 1), numbered(3, 4)], {}),
          acrossReconnects([numbered(1), numbered(3), numbered(4)], {}),
          acrossReconnects([[['a']], [['c']]], { content: 'abc' }),
          acrossReconnects([[['\ud83d']], []], { content: '😀' }),
          acrossReconnects([[['x', 0, 'reasoning']], [['z', 3, 'reasoning'], ['a']]], { content: 'a' }),
        ]);
        assert.deepEqual(endings, Array(5).fill('producer_disconnected'));
      });

      test("an index or a content that is the producer's own business does not fail its stream", async () => {
        const endings = await Promise.all([
          acrossReconnects([numbered(0, 1), numbered(2, 3)], { content: 't0 t1 t2 t3 ' }),
          acrossReconnects([numbered(0, 5, 6)], { content: 't0 t5 t6 [1]' }),
          acrossReconnects([numbered(0, 3), numbered(6, 9)], {}),
          acrossReconnects([numbered(0), numbered(3)], { content: 't0 t3 ' }),
          acrossReconnects(
            [
              [
                ['a', 0],
                ['x', 1, 'reasoning'],
              ],
              [['b', 2]],
            ],
            {},
          ),
          acrossReconnects([[['a', 0]], [['b', 0]]], { content: 'Rewritten' }),
        ]);
        assert.deepEqual(endings, Array(6).fill('message.complete'));
      });

      test('a stream that goes on in mid-answer on a host that has just started cannot complete', async () => {
        const { topic } = await scene();
        const client = await other.connect();
        for (const [content, index] of numbered(7, 8)) pour(client, topic, 'token', { content, index }, 's');
        assert.equal((await write(client, topic, 'message.complete', {}, 's')).code, 'stream_ended');
        assert.equal((await stateOf(one, topic)).status, 'failed');
      });

      test("what follows a refused message of its stream in a batch is refused too, and no other stream's", async () => {
        const { topic } = await scene();
        const say = (id: string, type: string, content?: string) => ({
          topic,
          type,
          data: { stream_id: id, content },
        });
        const batch = async (...messages: object[]) =>
          (await one.http('POST', '/v1/messages', { body: { messages } })).json.results.map(
            ({ code }) => code,
          );
        const codes = await batch(
          say('s', 'token', 'a'),
          say('s', 'token', 'x'.repeat(2000)),
          say('t', 'token', 'b'),
          say('s', 'message.complete'),
        );
        assert.deepEqual(codes, [undefined, 'message_too_large', undefined, 'message_too_large']);
        await stateOf(one, topic, 't');
        assert.deepEqual(await batch(say('u', 'token', 'c'), say('u', 'message.complete')), [
          'stream_limit',
          'stream_limit',
        ]);
        assert.deepEqual(
          [(await stateOf(one, topic)).status, (await stateOf(one, topic, 'u')).code],
          ['streaming', 'not_found'],
        );
        const deep = { stream_id: 's', content: 'd', nest: JSON.parse('['.repeat(90) + ']'.repeat(90)) };
        for (const flaw of [{ ttl: 'soon' }, { data: deep }]) {
          const [code, ...rest] = await batch(
            { ...say('s', 'token', 'd'), ...flaw },
            say('s', 'message.complete'),
          );
          assert.deepEqual([typeof code, rest], ['string', [code]]);
        }
        const aside = await batch({ topic, data: 1, ttl: 'soon' }, [], say('s', 'message.complete'));
        assert.deepEqual(aside.map(Boolean), [true, true, false]);
      });

      test('a refusal that its sender was told of by ref leaves the stream open', async () => {
        const { topic } = await scene();
        const client = await one.connect();
        await write(client, topic, 'token', { content: 'a' }, 's');
        assert.equal(
          (await write(client, topic, 'token', { content: 'x'.repeat(2000) }, 's')).code,
          'message_too_large',
        );
        assert.equal((await write(client, topic, 'message.complete', {}, 's')).type, 'published');
      });
    },
  );
}
