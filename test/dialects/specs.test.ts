import assert from 'node:assert/strict';
import { after, before, describe, it, type TestContext } from 'node:test';
import { Redis } from 'ioredis';
import { Inbox } from '../support/inbox.ts';
import { needsRedis, TestRedis } from '../support/redis.ts';
import { token } from '../support/server.ts';
import { SocketClient } from '../support/socket-client.ts';
import { startHost, startPair } from './support/backend.ts';
import { platformClient } from './support/platform-client.ts';
import { fetchBlocks, listen } from './support/readers.ts';

const ada = await token({ sub: 'ada', name: 'Ada', org_id: 'acme', spaces: ['s1'], rooms: ['general'] });
const bob = await token({ sub: 'bob', org_id: 'acme' });
const BUS = '/api/v1/user/me/events';
const busEvent = (event: string, channels: string[]) => ({
  headers: { event },
  body: { metadata: { channels } },
});
const read = (t: TestContext, url: string, lastId?: string) =>
  fetchBlocks(t, url, {
    headers: { authorization: `Bearer ${ada}`, ...(lastId && { 'last-event-id': lastId }) },
  });

describe("the specs' own examples", { concurrency: true }, () => {
  it('hip-56: SSE has the members, with their id, after each change', async (t) => {
    const server = await startHost(t, { workers: 2, presenceMaxMembers: 2 });
    const readers = [
      await server.sse('topics=org.acme.room', ada),
      await server.sse('topics=org.acme.*,org.acme.other', ada),
    ];
    const see = (expected: string[], count = expected.length) =>
      Promise.all(
        readers.map(({ events }) =>
          events.take(
            ({ event, data }) =>
              event === 'presence' &&
              data.topic === 'org.acme.room' &&
              data.count === count &&
              data.members.map(({ id, status }: any) => `${id} ${status}`).join() === expected.join(),
          ),
        ),
      );
    const [second, third] = [await server.connect(bob), await server.connect(bob)];
    await second.subscribe('org.acme.room');
    await see(['ada online', 'bob online']);
    second.send({ type: 'presence.update', data: { status: 'typing' } });
    await see(['ada online', 'bob typing']);
    await third.subscribe('org.acme.room');
    await see([], 3);
    await Promise.all([second.close(), third.close()]);
    await see(['ada online']);
  });

  it("hip-56: a wildcard subscriber's presence.update gets an error, in every form", async (t) => {
    const client = await (await startHost(t)).connect(ada);
    await client.subscribe('org.acme.*');
    const [topic, data] = ['org.acme.room', { status: 'typing' }];
    for (const frame of [{}, { topic }, { type: 'publish', message_type: 'presence.update', topic }]) {
      client.send({ type: 'presence.update', data, ...frame });
      assert.match((await client.next('error')).message, /has not joined/);
    }
  });

  it('event-bus: its envelope is routed by body.metadata.channels, and every block has data', async (t) => {
    const server = await startHost(t, { sseKeepalive: '100ms' });
    const stop = new AbortController();
    t.after(() => stop.abort());
    const headers = { Accept: 'text/event-stream', Authorization: `Bearer ${ada}` };
    const response = await fetch(`${server.url}${BUS}?channels=messages`, { headers, signal: stop.signal });
    const chunks = new Inbox<string>();
    const sink = new WritableStream({ write: (text: string) => chunks.push(text) });
    response
      .body!.pipeThrough(new TextDecoderStream())
      .pipeTo(sink)
      .catch(() => {});
    await server.publish('user.ada.events', busEvent('agent:created', ['agents']));
    await chunks.take((text) => text.includes(': keepalive'));
    const wanted = busEvent('chat-message:created', ['chats', 'messages']);
    await server.publish('user.ada.events', wanted);
    await chunks.take((text) => text.includes('chat-message:created'));
    const blocks = chunks.all.join('').split('\n\n').slice(0, -1);
    assert.deepEqual(
      blocks.map((block) => JSON.parse(/^data: (.*)/m.exec(block)![1])),
      [wanted],
    );

    const source = await server.sse(`${BUS}?token=${ada}`, '', { 'cache-control': 'no-cache' });
    const raw = new Inbox<string>();
    source.response.on('data', (text) => raw.push(text));
    await server.publish('user.ada.events', 1, { transient: true });
    await raw.take((text) => text.includes(': keepalive\n\n'));
  });

  it('agent-platform: ?dialect= has a token in the URL answered with auth_success', async (t) => {
    const server = await startHost(t, { agentPlatformMaxPerUser: 1 });
    const open = (query: string) => SocketClient.open(`${server.wsUrl}?${query}`);
    const client = await open(`dialect=agent-platform&token=${ada}`);
    client.send({ type: 'subscribe', id: 's', payload: { channel: 'agents' } });
    await client.next('subscribed');
    assert.deepEqual(
      client.frames.all.map(({ type }) => type),
      ['auth_success', 'subscribed'],
    );
    for (const [as, code] of [
      ['bad', 'INVALID_TOKEN'],
      [ada, 'CONNECTION_LIMIT'],
    ])
      assert.equal(
        (await (await open(`dialect=agent-platform&token=${as}`)).next('auth_error')).payload.code,
        code,
      );
    await assert.rejects(open('dialect=spaces'), /404/);
    await client.close();
  });

  it("agent-platform: a backend's details and retry_after are passed on, however it fails", async (t) => {
    const { server, backend } = await startPair(t);
    const client = await platformClient(server, ada);
    const error = {
      code: 'TOOL_FAILED',
      message: 'No weather',
      details: { tool_name: 'w' },
      retry_after: 60,
    };
    const { retry_after, ...rest } = error;
    for (const fail of [
      (call: any) => call.emit('stream.error', error).end(),
      (call: any) => call.answer(503, { error }),
      (call: any) => (call.response.setHeader('retry-after', retry_after), call.answer(429, rest)),
      (call: any) => call.response.end(`event: error\ndata: ${JSON.stringify({ error })}\n\n`),
    ]) {
      client.send({ type: 'execute', payload: { agent_id: 'a', input: 'Hi' } });
      fail(await backend.next());
      assert.deepEqual((await client.next('execution_error')).payload.error, error);
      const events = await read(t, `${server.url}/v1/agents/a/execute/stream?input=Hi`);
      fail(await backend.next());
      assert.deepEqual((await events.next('error')).data, error);
    }
  });

  it("event-channels: the backend's provider, and no chunk for an image job", async (t) => {
    const { server, backend } = await startPair(t);
    const events = await listen(t, `${server.url}/api/events?channels=user:ada,channel:general`, ada);
    const post = (path: string, body: object) => server.http('POST', path, { token: ada, body });
    await post('/api/generate/image', {});
    (await backend.next()).answer(500);
    await events.next('generation_failed');
    await post('/api/generate/image', {});
    (await backend.next()).say('{"url":"u"}').end();
    assert.deepEqual((await events.next('generation_complete')).result, { url: 'u' });
    assert.deepEqual(events.of('ai_chat_chunk'), []);

    await post('/api/generate/text', {});
    (await backend.next()).say('Hal').emit('stream.error').end();
    await events.next('generation_failed');
    assert.deepEqual(
      events.of('ai_chat_chunk').map(({ result }) => result.done),
      [false, true],
    );

    await post('/api/chat/messages', { content: 'Hi' });
    (await backend.next()).say('Hello').emit('message.complete', { provider: 'gemini' }).end();
    assert.equal((await events.next('ai_chat')).result.provider, 'gemini');
    assert.equal(events.of('ai_chat_chunk').at(-1).result.provider, 'gemini');
  });
});

describe("the specs' own Redis publishers", { ...needsRedis, concurrency: true }, () => {
  let redis: TestRedis;
  let publisher: Redis;
  before(async () => (publisher = new Redis((redis = await TestRedis.start()).url)));
  after(() => (publisher.disconnect(), redis.stop()));
  const publish = (channel: string, event: object) => publisher.publish(channel, JSON.stringify(event));
  const hostFor = (t: TestContext, dialect: string, options = {}) =>
    startHost(t, { redisIngressUrl: redis.url, redisPrefix: dialect, redisIngress: dialect, ...options });

  it('event-bus: a reader gets an event once, whichever of its channels have a copy, and across a resume', async (t) => {
    const url = `${(await hostFor(t, 'event-bus')).url}${BUS}?channels=chats&channels=messages`;
    const reader = await read(t, url);
    const send = async (name: string, suffixes: string[]) => {
      for (const suffix of suffixes)
        await publish(`user:ada:events${suffix}`, busEvent(name, ['chats', 'messages']));
    };
    await send('second', [':messages']);
    await send('twice', [':chats', ':messages', ':chats', ':messages']);
    await send('all', ['', ':chats', ':messages']);
    const resumed = await read(t, url, (await reader.next('all')).id);
    await send('last', [':messages']);
    await Promise.all([reader.next('last'), resumed.next('last')]);
    assert.deepEqual(
      [reader.names(), resumed.names()],
      [['second', 'twice', 'twice', 'all', 'last'], ['last']],
    );
  });

  it("spaces: a call's events are one entry of history, and reach readers as they were published", async (t) => {
    const [one, other] = await Promise.all([1, 2].map(() => hostFor(t, 'spaces', { redisUrl: redis.url })));
    const url = `${one.url}/api/spaces/s1/events`;
    const live = await read(t, url);
    const call = { runId: 'r', streamId: 's/1', toolName: 'send_message' };
    const pieces = Array.from({ length: 150 }, (_, n) => `"${n}" `);
    const events = [
      { type: 'smartSpace.message', data: { id: 'm1' } },
      { type: 'tool-call.start', ...call, data: {} },
      ...pieces.map((textDelta) => ({ type: 'tool-input-delta', ...call, data: { textDelta } })),
      { type: 'tool-input-delta', ...call, data: { partialArgs: { a: 1 } } },
      { type: 'tool-call.complete', ...call, data: { result: 1 } },
      { type: 'tool-input-delta', ...call, data: { textDelta: 'too late for its stream' } },
    ];
    // Deltas that wait together may be joined, so the first few go one by one.
    for (const event of events.slice(0, 12)) {
      await publish('smartspace:s1', event);
      assert.deepEqual((await live.blocks.take(() => true)).data, event);
    }
    for (const event of events.slice(12)) await publish('smartspace:s1', event);
    await live.blocks.take(({ text }) => text.includes('too late'));
    const deltas = live.blocks.all.slice(2, -3).map(({ data }) => data.data.textDelta);
    assert.equal(deltas.join(''), pieces.join(''));

    const resumed = await read(t, `${other.url}/api/spaces/s1/events`, live.blocks.all[11].id);
    await resumed.blocks.take(({ text }) => text.includes('too late'));
    const merged = { ...events[2], data: { textDelta: pieces.slice(10).join('') } };
    assert.deepEqual(
      resumed.blocks.all.map(({ data }) => data),
      [merged, ...events.slice(-3)],
    );
    assert.partialDeepStrictEqual((await other.http('GET', '/api/spaces/s1/read', { token: ada })).json, {
      unreadCount: 1,
      gap: false,
    });
  });

  it("event-channels: so are a worker's chunks, whose last ends the job", async (t) => {
    const { server, backend } = await startPair(t, {
      redisIngressUrl: redis.url,
      redisIngress: 'event-channels',
    });
    const url = `${server.url}/api/events`;
    const live = await read(t, url);
    const { jobId } = (await server.http('POST', '/api/generate/text', { token: ada, body: {} })).json;
    (await backend.next()).answer(202);
    const chunks = Array.from({ length: 150 }, (_, n) => ({
      type: 'ai_chat_chunk',
      timestamp: new Date(n).toISOString(),
      channel: 'user:ada',
      jobId,
      result: { streamId: 's', text: `${n} `, done: n === 149, provider: 'gemini' },
    }));
    const native = await server.connect();
    await native.subscribe('user.ada.channel');
    for (const chunk of chunks) await publish('user:ada', chunk);
    await native.frames.take(
      ({ message_type: type, data }) => type === 'message.complete' && data.stream_id === jobId,
    );
    const resumed = await read(t, url, (await live.blocks.take(() => true)).id);
    await resumed.blocks.until(() => resumed.blocks.all.length === 149);
    assert.deepEqual(
      resumed.blocks.all.map(({ data }) => data),
      chunks.slice(1),
    );
  });
});
