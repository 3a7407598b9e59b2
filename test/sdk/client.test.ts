// What only the TypeScript SDK has. The behaviour that it shares with Python is in scenarios/.
import assert from 'node:assert/strict';
import { execFile } from 'node:child_process';
import { once } from 'node:events';
import { createServer } from 'node:http';
import { after, before, test } from 'node:test';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import fc from 'fast-check';
import { WebSocket } from 'ws';
import { PubSub } from '../../clients/js/src/index.ts';
import { matchesTopic } from '../../clients/js/src/topic.ts';
import { matchesPattern } from '../../core/topic.ts';
import { startWorld } from './world.ts';

let world;
before(async () => (world = await startWorld()));
after(() => world.close());

const chunk = (content) => ({ object: 'chat.completion.chunk', choices: [{ index: 0, delta: { content } }] });

async function setUp(t, options = {}) {
  const stage = await world.stage(t);
  const client = new PubSub({ url: stage.url, token: world.serviceToken, ...options });
  t.after(() => client.disconnect());
  const ending = async () => (await Array.fromAsync(client.stream(stage.topic, 'a'))).at(-1);
  return { ...stage, client, ending };
}

async function listen(t, handler) {
  const server = createServer(handler).listen(0, '127.0.0.1');
  await once(server, 'listening');
  t.after(() => (server.closeAllConnections(), server.close()));
  return `http://127.0.0.1:${server.address().port}`;
}

for (const [runtime, flags] of [
  ['with', []],
  ['without', ['--no-experimental-websocket']],
]) {
  test(`a program that awaits no cleanup runs and exits, ${runtime} a global WebSocket`, async (t) => {
    const { topic, publish, tokenFor } = await world.stage(t);
    await publish(topic, { content: 'Hello' });
    const program = `
      import { PubSub } from '@ringcast/client';
      const [url, token, topic] = process.argv.slice(1);
      const ps = new PubSub({ url, token });
      const sub = await ps.subscribe(topic, {
        since: Date.now() - 60_000,
        onMessage: (msg) => console.log(msg.data.content),
        onPresence: () => {},
      });
      await ps.publish(topic, { type: 'presence.update', data: { status: 'typing' } });
      console.log(ps.transport);
      sub.unsubscribe();
      ps.disconnect();`;
    const args = ['--conditions=ringcast-source', '--input-type=module', '-e', program];
    const { stdout, stderr } = await promisify(execFile)(
      process.execPath,
      [...flags, ...args, world.wsUrl, `Bearer ${await tokenFor('ada')}`, topic],
      { cwd: fileURLToPath(new URL('.', import.meta.url)), timeout: 14_000 },
    );
    assert.deepEqual([stdout, stderr], [`Hello\n${flags.length ? 'sse' : 'websocket'}\n`, '']);
  });
}

test('takes a WebSocket class, and falls back to SSE where the upgrade is refused', async (t) => {
  const firewall = await listen(t, (_, response) => response.writeHead(403).end());
  class Blocked extends WebSocket {
    constructor() {
      super(firewall);
    }
  }
  for (const [Class, transport] of [
    [WebSocket, 'websocket'],
    [Blocked, 'sse'],
  ]) {
    const { client, topic } = await setUp(t, { WebSocket: Class });
    const subscription = await client.subscribe(topic);
    await client.publish(topic, { data: 'through' });
    assert.equal((await subscription[Symbol.asyncIterator]().next()).value.data, 'through');
    assert.equal(client.transport, transport);
  }
});

test('a signal ends a loop, a wait for the server and a publish', async (t) => {
  const { client, topic, link } = await setUp(t);
  const stop = new AbortController();
  const { signal } = stop;
  const loop = Array.fromAsync(await client.subscribe(topic, { signal }));
  link.stall();
  const waits = [client.subscribe(`${topic}.b`, { signal }), client.publish(topic, { data: 1 }, { signal })];
  stop.abort();
  await Promise.all(waits.map((wait) => assert.rejects(wait, { name: 'AbortError' })));
  await assert.rejects(client.subscribe(topic, { signal }), { name: 'AbortError' });
  assert.deepEqual(await loop, []);
});

test('a faulty callback costs no message', async (t) => {
  const { client, topic, publish } = await setUp(t);
  const logged = t.mock.method(console, 'error', () => {});
  await client.subscribe(topic, { onMessage: () => assert.fail('a bug in the page') });
  const subscription = await client.subscribe(topic);
  await publish(topic, 'kept');
  assert.equal((await subscription[Symbol.asyncIterator]().next()).value.data, 'kept');
  assert.equal(logged.mock.callCount(), 1);
});

for (const [when, said] of [
  ['in mid-answer', 'So far'],
  ['before its first word', ''],
]) {
  test(`a cancel aborts a provider that is silent ${when}`, async (t) => {
    const { client, topic } = await setUp(t);
    let hungUp;
    const provider = await listen(t, (_, response) => {
      hungUp = once(response, 'close');
      response.flushHeaders();
      if (said) response.write(`data: ${JSON.stringify(chunk(said))}\n\n`);
    });
    const piping = client.pipe(topic, await fetch(provider), { id: 'a' });
    for await (const { text } of client.stream(topic, 'a')) if (text === said) break;
    await client.cancel(topic, 'a', { reason: 'enough' });
    assert.deepEqual(await piping, { stream_id: 'a', status: 'cancelled', reason: 'enough' });
    await hungUp;
  });
}

test("pipes the events of a provider's SDK", async (t) => {
  const { client, topic, ending } = await setUp(t);
  const last = { choices: [{ index: 0, delta: {}, finish_reason: 'stop' }] };
  await client.pipe(topic, ReadableStream.from([chunk('Hel'), chunk('lo'), last]), {
    id: 'a',
    metadata: { turn: 1 },
  });
  const { status, text, metadata } = await ending();
  assert.deepEqual([status, text, metadata], ['completed', 'Hello', { turn: 1 }]);
});

test("readers get a provider's refusal as the ending", async (t) => {
  const { client, topic, ending } = await setUp(t);
  const error = { code: 'insufficient_quota', message: 'No credit' };
  assert.equal(
    (await client.pipe(topic, Response.json({ error }, { status: 429 }), { id: 'a' })).status,
    'failed',
  );
  assert.deepEqual((await ending()).error, error);
  await client.pipe(topic, new Response('<h1>Bad gateway</h1>', { status: 502 }), { id: 'a' });
  assert.deepEqual((await ending()).error, { code: 'provider_error', message: 'The provider answered 502' });
});

test('a source that throws ends the stream, and the caller hears why', async (t) => {
  const { client, topic, ending } = await setUp(t);
  const seen = Promise.withResolvers();
  await client.subscribe(topic, { onStream: ({ text }) => text && seen.resolve() });
  async function* source() {
    yield 'So far';
    await seen.promise;
    throw new RangeError('The model broke');
  }
  await assert.rejects(client.pipe(topic, source(), { id: 'a' }), RangeError);
  const { text, error } = await ending();
  assert.deepEqual([text, error.code], ['So far', 'producer_disconnected']);
});

test('names a bad address at once', () => {
  assert.throws(() => new PubSub({ url: 'localhost:8057', token: 'x' }), { code: 'invalid_request' });
});

test('matches wildcards as the server does', () => {
  const name = (...parts) =>
    fc.array(fc.constantFrom(...parts), { minLength: 1, maxLength: 6 }).map((all) => all.join('.'));
  const agree = (pattern, topic) => matchesTopic(pattern, topic) === matchesPattern(pattern, topic);
  fc.assert(fc.property(name('a', 'b', '*', '**'), name('a', 'b'), agree), { seed: 1, numRuns: 2000 });
});
