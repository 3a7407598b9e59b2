import assert from 'node:assert/strict';
import { randomUUID } from 'node:crypto';
import { after, before, describe, test } from 'node:test';
import { Hole, Holes } from '../../actors/topic/holes.ts';
import { draftOf, jsonBytes } from '../../core/message.ts';
import { FaultyLink } from '../bridge/faulty-link.ts';
import { Hosts, pour, range, reader, write } from '../bridge/hosts.ts';
import { eventually } from '../support/inbox.ts';
import { needsRedis, TestRedis } from '../support/redis.ts';
import { adminToken, type TestServer, token } from '../support/server.ts';
import type { SocketClient } from '../support/socket-client.ts';
import { bystander } from '../tenants/support.ts';
import { stateOf } from './support/pipe.ts';

const OPTIONS = { rateLimitService: 100, rateLimitUser: 20, maxMessageBytes: 1500, streamMaxOpenPerTopic: 2 };
const USER = { pubsub: { publish: ['t.**'] } };

for (const withRedis of [false, true]) {
  describe(withRedis ? 'on two hosts' : 'on one host', { ...(withRedis && needsRedis) }, () => {
    let redis: TestRedis | undefined;
    let hosts: Hosts;
    let one: TestServer, other: TestServer;
    before(async () => {
      redis = withRedis ? await TestRedis.start() : undefined;
      hosts = new Hosts(redis?.url, OPTIONS);
      one = await hosts.start();
      other = withRedis ? await hosts.start() : one;
    });
    after(async () => {
      await hosts[Symbol.asyncDispose]();
      await redis?.stop();
    });

    /** A topic, and a producer with a rate limit of its own. */
    async function scene(host = one, claims: object = { scope: 'pubsub:service' }) {
      const topic = `t.${randomUUID()}`;
      const as = await token({ sub: topic, ...claims });
      const [client, watcher] = [await host.connect(as), await reader(other, topic)];
      const post = async (to: TestServer, type: string, data = {}) => {
        const body = { type, data: { stream_id: 's', ...data } };
        return (await to.http('POST', `/v1/topics/${topic}/messages`, { token: as, body })).json;
      };
      /** How readers saw the stream end. */
      const ending = async (id = 's') => {
        const { message_type: type, data } = await watcher.frames.take(
          (frame) => /complete|error/.test(frame.message_type) && frame.data.stream_id === id,
        );
        return type === 'message.complete' ? 'completed' : data.code;
      };
      /** Spends a user's allowance, so that `send` meets the rate limit. */
      const limited = (send: () => Promise<any>) =>
        eventually(async () => {
          for (let count = 0; count < 25; count++)
            client.send({ type: 'publish', topic: `${topic}.x`, data: 0 });
          await client.request({ type: 'ping' });
          return (await send()).code === 'rate_limited';
        });
      return { topic, as, client, watcher, post, ending, limited };
    }
    const patiently = (send: () => Promise<any>) =>
      eventually(async () => {
        const reply = await send();
        return reply.code !== 'rate_limited' && reply;
      });

    describe('past the rate limit', { concurrency: true }, () => {
      for (const hasRef of [false, true]) {
        test(`a service's 151 tokens fail their stream, ${hasRef ? 'with' : 'with no'} ref`, async () => {
          const noticedNothing = await bystander(one);
          const { topic, client, ending } = await scene();
          const send = hasRef ? write : pour;
          await Promise.all(range(151).map((n) => send(client, topic, 'token', { content: `${n} ` }, 's')));
          assert.equal(
            (await patiently(() => write(client, topic, 'message.complete', {}, 's'))).code,
            'stream_ended',
          );
          assert.equal(await ending(), 'rate_limited');
          await noticedNothing();
        });
      }

      const sequels: [string, [string, object?][], string][] = [
        ['is left out', [['token', { content: 'c' }]], 'rate_limited'],
        ['is the last', [], 'rate_limited'],
        ['has a twin with the next index', [['token', { content: 'b', index: 2 }]], 'rate_limited'],
        [
          'is sent again too late',
          [
            ['token', { content: 'c' }],
            ['token', { content: 'b' }],
          ],
          'rate_limited',
        ],
        [
          'is sent again',
          [
            ['token', { content: 'b', index: 1 }],
            ['token', { content: 'c' }],
          ],
          'completed',
        ],
        ['is sent again with more', [['token', { content: 'bc' }]], 'completed'],
        ['is withdrawn', [['stream.reset'], ['token', { content: 'c' }]], 'completed'],
      ];
      for (const [name, sequel, expected] of sequels) {
        test(`a token that was refused and ${name}: ${expected}`, async () => {
          for (const route of ['socket', 'rest']) {
            const { topic, client, post, ending, limited } = await scene(one, USER);
            const send = (to: TestServer, type: string, data = {}) =>
              route === 'rest' ? post(to, type, data) : write(client, topic, type, data, 's');
            await send(other, 'token', { content: 'a', index: 0 });
            await limited(() => send(one, 'token', { content: 'b', index: 1 }));
            for (const [type, data] of sequel) await patiently(() => send(other, type, data));
            await patiently(() => send(other, 'message.complete'));
            assert.equal(await ending(), expected, route);
          }
        });
      }

      test('a batch can be sent again until it has landed, but not only in part', async () => {
        for (const isWhole of [true, false]) {
          const { topic, as, post, ending } = await scene(one, USER);
          const messages = range(30).map((n) => ({
            topic,
            type: 'token',
            data: { stream_id: 's', content: `<${n}>` },
            idempotency_key: `k${n}`,
          }));
          const refusedOf = async (batch: typeof messages) => {
            const { json } = await one.http('POST', '/v1/messages', { token: as, body: { messages: batch } });
            return batch.filter((_, at) => json.results[at].code);
          };
          let left = await refusedOf(messages);
          assert.ok(left.length > 1);
          if (!isWhole) left.pop();
          await eventually(async () => (left = await refusedOf(left)).length === 0);
          await patiently(() => post(one, 'message.complete'));
          assert.equal(await ending(), isWhole ? 'completed' : 'rate_limited');
        }
      });
    });

    describe('at the limit of open streams', { concurrency: true }, () => {
      async function fullTopic() {
        const made = await scene();
        const { topic, client } = made;
        for (const id of ['x', 'y']) await write(client, topic, 'stream.start', {}, id);
        await stateOf(one, topic, 'y');
        const free = async () => {
          await write(client, topic, 'message.complete', {}, 'x');
          await Promise.all([one, other].map((host) => stateOf(host, topic, 'x')));
        };
        return { ...made, free };
      }

      for (const type of ['stream.start', 'token']) {
        test(`a stream whose ${type} had no ref does not begin in the middle after a reconnect`, async () => {
          const { topic, as, client, ending, free } = await fullTopic();
          pour(client, topic, type, { content: 'a', index: 0 }, 's');
          await client.next('error');
          await free();
          const back = await other.connect(as);
          pour(back, topic, 'token', { content: 'b', index: 1 }, 's');
          pour(back, topic, 'message.complete', { content: 'ab' }, 's');
          assert.equal(await ending(), 'stream_limit');
          await write(back, topic, 'stream.start', {}, 's');
          assert.equal((await write(back, topic, 'message.complete', {}, 's')).type, 'published');
        });
      }

      for (const [content, expected] of [
        ['a', 'completed'],
        ['b', 'stream_limit'],
      ]) {
        test(`after a refusal of "a" that it was told of, a producer sends "${content}": ${expected}`, async () => {
          const { post, ending, free } = await fullTopic();
          assert.equal((await post(one, 'token', { content: 'a' })).code, 'stream_limit');
          await free();
          await post(one, 'token', { content });
          await post(one, 'message.complete');
          assert.equal(await ending(), expected);
        });
      }
    });

    describe('a malformed frame', { concurrency: true }, () => {
      const frameOf = (topic: string, fields: object, content = 'a') =>
        JSON.stringify({
          type: 'publish',
          topic,
          message_type: 'token',
          ...fields,
          data: { content, stream_id: 's' },
        });
      const flaws: Record<string, (topic: string) => string> = {
        'a bad ttl': (topic) => frameOf(topic, { ttl: 'soon' }),
        'a null ref': (topic) => frameOf(topic, { ref: null, ttl: 'soon' }),
        'an invalid ref': (topic) => frameOf(topic, { ref: {} }),
        'no type': (topic) => frameOf(topic, { type: undefined }),
        'no topic': (topic) => frameOf(topic, { topic: undefined }),
        'deep JSON': (topic) => frameOf(topic, { nest: JSON.parse('['.repeat(90) + ']'.repeat(90)) }),
        'invalid JSON': (topic) => frameOf(topic, {}).replace('"a"', '"\n"'),
        'cut JSON': (topic) => frameOf(topic, {}).slice(0, -20),
        'too many bytes': (topic) => frameOf(topic, {}, 'x'.repeat(100_000)),
      };
      for (const [name, flawed] of Object.entries(flaws)) {
        test(`with ${name} fails its stream, as its first message or after a start with ref`, async () => {
          for (const starts of [false, true]) {
            const { topic, client, ending } = await scene();
            if (starts) await write(client, topic, 'stream.start', {}, 's');
            client.send(flawed(topic));
            pour(client, topic, 'token', { content: 'b' }, 's');
            pour(client, topic, 'message.complete', {}, 's');
            assert.equal(await ending(), (await client.next('error')).code);

            pour(client, topic, 'stream.start', {}, 'opened');
            pour(client, topic, 'token', { content: 'a', index: 0 }, 'counted');
            for (const id of ['opened', 'counted']) {
              pour(client, topic, 'message.complete', {}, id);
              assert.equal(await ending(id), 'completed');
            }
          }
        });
      }

      test('spares the streams that it cannot have been part of', async () => {
        const { topic, client, ending } = await scene();
        await write(client, topic, 'token', { content: 'a' }, 'answered');
        client.send(flaws['too many bytes'](topic));
        pour(client, topic, 'stream.start', {}, 'other');
        client.send(flaws['a bad ttl'](topic));
        client.send({ type: 'publish', topic, data: 1, ttl: 'soon' });
        client.send('{"type":"subscribe","topics":[');
        client.send('ping');
        for (const id of ['answered', 'other']) {
          await write(client, topic, 'message.complete', {}, id);
          assert.equal(await ending(id), 'completed');
        }
      });
    });

    describe('a producer that the server closes', () => {
      /** What it sends before the close, unaware of it, and after it has come back; and how its stream ends. */
      type Case = [before: string, unaware: string | undefined, after: string, proof: string, ending: string];
      const cases: Case[] = [
        ['a', 'b', 'c', 'none', 'producer_disconnected'],
        ['a', 'b', 'c', 'index', 'producer_disconnected'],
        ['a', 'b', '', 'index', 'producer_disconnected'],
        ['a', 'b', 'c', 'content', 'producer_disconnected'],
        ['', 'a', 'b', 'none', withRedis ? 'producer_disconnected' : 'disconnected'],
        ['a', '', 'b', 'none', 'producer_disconnected'],
        ['a', 'b', 'bc', 'index', 'completed'],
        ['a', 'b', 'bc', 'content', 'completed'],
        ['a', 'b', 'bc', 'ref', 'completed'],
        ['a', undefined, 'b', 'none', 'completed'],
      ];

      test(`fails its stream if frames were or may have been dropped${withRedis ? ', in a drain' : ''}`, async () => {
        const host = withRedis ? await hosts.start() : one;
        const scenes = await Promise.all(cases.map(() => scene(host)));
        const say = (client: SocketClient, at: number, text: string) => {
          for (const content of text) {
            const proof = cases[at][3];
            const data = {
              stream_id: 's',
              content,
              index: proof === 'index' ? 'abc'.indexOf(content) : undefined,
            };
            const ref = proof === 'ref' ? content : undefined;
            client.send({ type: 'publish', topic: scenes[at].topic, message_type: 'token', data, ref });
          }
        };
        for (const [at, { client, watcher }] of scenes.entries()) {
          say(client, at, cases[at][0]);
          if (cases[at][0]) await watcher.message('token');
          if (cases[at][1] !== undefined) client.socket.pause();
        }
        const draining = withRedis && host.running.close();
        const endings = scenes.map(async ({ topic, as, client, watcher, ending }, at) => {
          const [, unaware, rest, proof] = cases[at];
          if (!withRedis)
            await host.http('POST', '/v1/admin/disconnect', {
              token: adminToken,
              body: { service_id: topic },
            });
          if (unaware !== undefined)
            await eventually(() => (client.socket as any)._socket.readableLength > 0);
          say(client, at, unaware ?? '');
          // It never answers the close: it falls silent, or its socket is cut.
          if (unaware === '' && !withRedis) client.socket.terminate();
          if (unaware === '') await watcher.message('stream.relay');
          client.socket.resume();
          await client.closed;
          const back = await other.connect(as);
          say(back, at, rest);
          pour(back, topic, 'message.complete', proof === 'content' ? { content: 'abc' } : {}, 's');
          return ending();
        });
        assert.deepEqual(
          await Promise.all(endings),
          cases.map((each) => each[4]),
        );
        await draining;
      });
    });

    if (withRedis) {
      test('a stream fails even if Redis did not take its failure', async () => {
        await using link = await FaultyLink.to(redis!.port);
        const host = await hosts.start({ redisUrl: link.url, redisTimeout: '300ms' });
        const { topic, client, watcher, ending } = await scene(host);
        pour(client, topic, 'stream.start', {}, 's');
        await watcher.message('stream.start');
        link.sever();
        pour(client, topic, 'token', { content: 7 }, 's');
        assert.equal((await client.publish(topic, 'behind the failure')).code, 'unavailable');
        link.restore();
        await eventually(async () => (await client.publish(topic, 'back')).type === 'published');
        pour(client, topic, 'message.complete', {}, 's');
        assert.match(await ending(), /invalid_message|unavailable/);
        await host.close();
      });
    }
  });
}

test("one user's holes are bounded, and push out nobody else's", () => {
  const holes = new Holes();
  const lossOf = (id: string, streamId: string) => ({
    topic: 't',
    streamId,
    sender: JSON.stringify({ type: 'user', id }),
    producer: 'conn:1',
    cause: { code: 'rate_limited', message: '' },
  });
  holes.add(lossOf('ada', 's'), 1);
  for (const n of range(20_000)) holes.add(lossOf('eve', `s${n}`), 1);
  const kept = () =>
    [lossOf('ada', 's'), lossOf('eve', 's0'), lossOf('eve', 's19999')].map((loss) => !!holes.find(loss));
  assert.deepEqual(kept(), [true, false, true]);
  holes.expire(1);
  assert.deepEqual(kept(), [false, false, false]);
});

test('a batch that was refused again from its start awaits only what has not landed', () => {
  const writer = { topic: 't', streamId: 's', sender: 'us', producer: 'rest:us' };
  const cause = { code: 'rate_limited', message: '' };
  const [first, ...later] = ['bc', 'abc'].flatMap((batch) =>
    [...batch].map((text, at) => ({
      ...writer,
      cause,
      awaited: { type: 'token', text, index: -1 },
      follows: at > 0,
    })),
  );
  const hole = new Hole(first, undefined);
  for (const loss of later) hole.widen(loss);
  const isFilledBy = (content: string) => {
    hole.fill(draftOf('t', 'token', jsonBytes({ content }), 'us'), true);
    return hole.isFilled;
  };
  assert.deepEqual([...'bc'].map(isFilledBy), [false, true]);
});
