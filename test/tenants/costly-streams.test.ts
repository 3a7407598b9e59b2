// Streams and requests that are small in bytes, and large to build, to keep or to read.
import assert from 'node:assert/strict';
import { after, before, describe, test } from 'node:test';
import { StreamDecoder } from '../../formats/decoder.ts';
import { startAuthority } from '../access/fixtures.ts';
import { write } from '../bridge/hosts.ts';
import { sse } from '../streams/support/bodies.ts';
import { Pipe, stateOf } from '../streams/support/pipe.ts';
import { eventually } from '../support/inbox.ts';
import { serviceToken, startTestServer, type TestServer } from '../support/server.ts';
import { SocketClient } from '../support/socket-client.ts';
import { bystander, list, names, userToken } from './support.ts';

const empties = (count: number) => `[${'{},'.repeat(count)}{}]`;
const chunk = (delta: object) => ({ object: 'chat.completion.chunk', choices: [{ delta }] });
const line = (type: string, data: object) => `${JSON.stringify({ type, data })}\n`;
const call = (piece: object) => chunk({ tool_calls: [{ index: 0, id: 'c', function: piece }] });

const COSTLY_BODIES = {
  'an event of over a megabyte': sse(chunk({ content: 'a'.repeat(2 ** 20) })),
  'an event of empty objects': `data: {"object":"chat.completion.chunk","choices":[],"a":${empties(99_999)}}\n\n`,
  'a Bedrock event that holds one': ['{"type":"message_start","message":{}}', `{"a":${empties(99_999)}}`]
    .map((json) => `{"chunk":{"bytes":"${btoa(json)}"}}`)
    .join(''),
  'arguments that come in pieces': sse(
    call({ name: 'f', arguments: '[' }),
    ...list(100, () => call({ arguments: '{},'.repeat(1000) })),
    call({ arguments: '{}]' }),
  ).concat('data: [DONE]\n\n'),
  'a document that is copied into itself': sse(
    { type: 'RUN_STARTED', threadId: 'a', runId: 'b' },
    { type: 'STATE_SNAPSHOT', snapshot: { a: [{}, {}] } },
    { type: 'STATE_DELTA', delta: list(20, () => ({ op: 'copy', from: '/a', path: '/a/-' })) },
  ),
};

test("a user's decoder is charged for all that it may hold, and not for its plain deltas", () => {
  const heldAfter = (body: string) => {
    const decoder = new StreamDecoder();
    const footprint = decoder.meter();
    decoder.push(Buffer.from(body));
    assert.ok(!decoder.ended);
    return footprint.sizeBytes;
  };
  const [text, token] = ['x'.repeat(1000), chunk({ content: 'a' })];
  const between = (event: object) => sse(...list(100, () => [token, event]).flat());
  assert.ok(heldAfter(between(chunk({ content: text }))) < 5000);
  for (const body of [
    between(call({ arguments: text })),
    between(chunk({ content: 'a', audio: { data: text } })),
    between({ ...chunk({}), usage: { text } }),
    `${sse(token)}{"stray":[\n${list(100, () => `"${text}",\n${sse(token)}`).join('')}`,
  ])
    assert.ok(heldAfter(body) > 100_000, body.slice(0, 300));
});

describe('at 512 MB, one user harms nobody', () => {
  let server: TestServer;
  before(async () => (server = await startTestServer({ workers: 2, maxMemory: '512MB' })));
  after(() => server.close());
  const pipe = (topic: string, authorization: string, body: string, query = 'id=s') =>
    new Pipe(server, topic, query, { authorization }).end(body);

  for (const [n, [name, body]] of Object.entries(COSTLY_BODIES).entries()) {
    test(`with a pipe of ${name}`, async () => {
      const noticedNothing = await bystander(server);
      const { code, message } = await pipe(
        `user.dense.t${n}`,
        await userToken('dense'),
        body,
        /Bedrock/.test(name) ? 'format=bedrock' : '',
      );
      assert.deepEqual([code, /user's pipe/.test(message)], ['stream_too_large', true]);
      await noticedNothing();
    });
  }

  test("a service's pipe has no such limit", async () => {
    const body = `${line('tool.result', { call_id: 'c', result: list(600_000, () => 0) })}${line('message.complete', {})}`;
    assert.equal((await pipe('wide', serviceToken, body)).status, 'completed');
  });

  test('with a stream that no merging makes short, or whose parts are dense', async () => {
    const [noticedNothing, as] = [await bystander(server), await userToken('weaver')];
    const pair = line('token', { content: 'a' }) + line('reasoning', { content: 'b' });
    assert.equal((await pipe('user.weaver.a', as, pair.repeat(3000))).code, 'stream_too_large');
    assert.equal((await pipe('user.weaver.b', as, 'a'.repeat(300_000))).status, 'completed');

    const client = await server.connect(as);
    const part = { type: 'data', name: 'a', data: list(80_000, () => ({})) };
    const codes = [];
    while (codes.length < 3) codes.push((await write(client, 'user.weaver.c', 'part.add', { part })).code);
    assert.deepEqual(codes, [undefined, undefined, 'stream_too_large']);
    await noticedNothing();
  });

  test('with a replay of deltas that cannot be merged: it gets the latest, and a gap', async () => {
    const writer = await server.connect();
    for (let n = 0; n < 10_500; n++) {
      const data = { stream_id: `s${n % 2}`, content: `${n} ` };
      writer.send({ type: 'publish', topic: 'user.woven.a', message_type: 'token', data });
    }
    await writer.publish('user.woven.a', 'last');
    const read = async (as: string, options = {}) => {
      const { history, gaps } = await (
        await server.connect(as)
      ).subscribe('user.woven.a', { since: 0, ...options });
      return [history.length, history.at(-1).data, gaps.length];
    };
    const as = await userToken('woven');
    assert.deepEqual(await read(as), [10_000, 'last', 1]);
    assert.deepEqual(await read(as, { throttle_ms: 0 }), [3, 'last', 0]);
    assert.deepEqual(await read(serviceToken), [10_501, 'last', 0]);
  });

  test('with pipes that it drops while they wait for their turns: what had come is still relayed', async () => {
    const [authorization, topics] = [await userToken('dropper'), names('user.dropper', 8)];
    const body = line('token', { content: 'a' }).repeat(1000);
    const pipes = topics.map((topic) => new Pipe(server, topic, 'id=s', { authorization }));
    for (const topic of topics) await eventually(async () => (await stateOf(server, topic)).status);
    for (const { request } of pipes) request.write(body, () => request.socket!.end());
    for (const topic of topics) {
      await eventually(async () => (await stateOf(server, topic)).status === 'failed');
      assert.equal((await stateOf(server, topic)).content.length, 1000);
    }
  });

  test("with large frames that open a link's streams", async () => {
    const [noticedNothing, token] = [await bystander(server), await userToken('opener')];
    const link = await SocketClient.open(server.wsUrl.replace(/ws$/, 'v1/pipe'));
    const pad = list(80_000, () => ({}));
    for (let ref = 1; ref <= 35; ref++) {
      link.send({ type: 'open', ref, token, topic: `user.opener.t${ref}`, id: 's', attempt: 'a', pad });
      await link.next('opened');
    }
    await noticedNothing();
  });
});

test("a user's bodies and frames stay in its share until they have been handled", async (t) => {
  const release = Promise.withResolvers();
  const hook = await startAuthority(t, () => release.promise);
  const limits = { maxMemory: '128MB', maxBatchBytes: '1MB' };
  await using server = await startTestServer({ ...limits, authzUrl: hook.url, authzTimeout: 60 });
  const [noticedNothing, as] = [await bystander(server), await userToken('waiter')];
  const request = (n: number) => ({ topics: [`chat.session.s${n}`], pad: 'x'.repeat(800_000) });
  const post = (n: number) => server.http('POST', '/v1/subscribe', { token: as, body: request(n) });
  const first = post(0);
  (await server.connect(as)).send({ type: 'subscribe', ...request(1) });
  await eventually(() => hook.calls.length === 2);
  assert.equal((await post(2)).json.code, 'share_exceeded');
  await noticedNothing();
  release.resolve(false);
  assert.deepEqual([(await first).status, (await post(3)).status], [403, 403]);
});
