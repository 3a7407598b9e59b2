import assert from 'node:assert/strict';
import { createHmac } from 'node:crypto';
import { describe, it, type TestContext } from 'node:test';
import { startServer } from '../../server/index.ts';
import { eventually } from '../support/inbox.ts';
import { freePort } from '../support/redis.ts';
import { type Clients, SECRET, token } from '../support/server.ts';
import { startHost, startPair } from './support/backend.ts';

const TOPIC = 'chat.session.abc';
const ada = await token({ sub: 'ada', org_id: 'acme', name: 'Ada', sessions: ['abc'] });
const start = (server: Clients, body: unknown = { input: 'Hi' }, topic = TOPIC, as = ada) =>
  server.http('POST', `/v1/topics/${topic}/runs`, { token: as, body });

async function running(t: TestContext, options = {}) {
  const { server, backend } = await startPair(t, options);
  const reader = await server.connect(ada);
  await reader.subscribe(TOPIC);
  const id = (await start(server)).json.run_id;
  const pipe = (body: BodyInit) =>
    fetch(`${server.url}/v1/topics/${TOPIC}/streams?id=${id}&format=text`, {
      method: 'POST',
      headers: { authorization: 'Bearer pipe-key-0123456789' },
      body,
      duplex: 'half',
    } as RequestInit);
  return { server, backend, reader, id, pipe, call: await backend.next() };
}
const KEYS = { apiKeys: 'pipe-key-0123456789' };

describe('runs', { concurrency: true }, () => {
  it("passes the request on with the caller and a signature, and relays the backend's stream", async (t) => {
    const { server, backend } = await startPair(t, { workers: 2 });
    const reader = await server.connect(ada);
    await reader.subscribe(TOPIC);
    const { status, json } = await start(
      server,
      '{"input":{"n":9007199254740993},"agent_id":"helper","caller":"root"}',
    );
    assert.equal(status, 202);
    const { raw, body, headers, response } = await backend.next();
    assert.deepEqual(body.caller, { type: 'user', id: 'ada', org_id: 'acme', name: 'Ada', agents: [] });
    assert.deepEqual([body.run_id, body.topic, body.agent_id], [json.run_id, TOPIC, 'helper']);
    assert.ok(raw.includes('"input":{"n":9007199254740993}'));
    const signed = `${json.run_id}.${headers['webhook-timestamp']}.${raw}`;
    assert.equal(
      headers['webhook-signature'],
      `v1,${createHmac('sha256', SECRET).update(signed).digest('base64')}`,
    );
    assert.equal(headers.authorization, undefined);

    response.write(
      'data: {"object":"chat.completion.chunk","choices":[{"index":0,"delta":{"content":"Hel"}}]}\n\n',
    );
    assert.equal((await reader.message('token')).data.content, 'Hel');
    response.end(
      'data: {"choices":[{"index":0,"delta":{"content":"lo"},"finish_reason":"stop"}]}\n\ndata: [DONE]\n\n',
    );
    assert.deepEqual((await reader.message('message.complete')).data, {
      stream_id: json.run_id,
      content: 'Hello',
      finish_reason: 'stop',
    });
  });

  it('waits for a backend that answers 202, past the idle timeout of a stream', async (t) => {
    const { server, reader, call, pipe } = await running(t, { ...KEYS, streamIdleTimeout: '1500ms' });
    call.answer(202);
    await server.publish(TOPIC, { stream_id: 'silent' }, { type: 'stream.start' });
    assert.equal((await reader.message('stream.error')).data.stream_id, 'silent');
    assert.equal((await (await pipe('Later')).json()).status, 'completed');
    assert.equal((await reader.message('message.complete')).data.content, 'Later');
    assert.equal(reader.messages.filter((frame) => frame.message_type === 'stream.error').length, 1);
  });

  it('aborts the call on a cancel, by either route', async (t) => {
    for (const route of ['runs', 'streams']) {
      const { server, reader, id, call } = await running(t);
      if (route === 'runs') await reader.message(call.say('One') && 'token');
      assert.equal(
        (await server.http('DELETE', `/v1/topics/${TOPIC}/${route}/${id}`, { token: ada })).json.status,
        'cancelled',
      );
      await Promise.all([call.closed, reader.message('stream.cancelled')]);
    }
  });

  const failures: [string, object, (call: any) => void, string, RegExp][] = [
    [
      'an error page',
      {},
      (call) => call.response.writeHead(500).end('Traceback: secret'),
      'agent_failed',
      /^The agent backend answered with status 500$/,
    ],
    [
      'a refusal',
      {},
      (call) => call.answer(403, { message: 'Not your agent' }),
      'forbidden',
      /Not your agent/,
    ],
    [
      'a redirect',
      {},
      (call) => call.response.writeHead(307, { location: '/run' }).end(),
      'agent_failed',
      /307/,
    ],
    [
      'an answer that breaks off',
      {},
      (call) => call.say('Hal').response.socket.destroySoon(),
      'agent_failed',
      /broke off|reached/,
    ],
    ['no answer', { agentTimeout: '1500ms' }, () => {}, 'agent_timeout', /did not answer/],
    [
      '202 and then nothing',
      { runTimeout: '1500ms' },
      (call) => call.answer(202),
      'agent_timeout',
      /did not end/,
    ],
  ];
  for (const [name, options, act, code, message] of failures) {
    it(`ends with an error event after ${name}`, async (t) => {
      const { reader, call } = await running(t, options);
      act(call);
      const { data } = await reader.message('stream.error');
      assert.equal(data.code, code);
      assert.match(data.message, message);
      await call.closed;
    });
  }

  it('times out a backend that has taken the stream over', async (t) => {
    const { reader, call, pipe } = await running(t, { ...KEYS, runTimeout: '2500ms' });
    call.answer(202);
    const piped = pipe(new ReadableStream({ start: (body) => body.enqueue(Buffer.from('Never ends')) }));
    assert.equal((await reader.message('stream.error')).data.code, 'agent_timeout');
    assert.equal((await (await piped).json()).status, 'failed');
  });

  it('ends with an error event when the backend is down, or the server stops', async (t) => {
    const server = await startHost(t, { agentUrl: `http://127.0.0.1:${await freePort()}` });
    const reader = await server.connect(ada);
    await reader.subscribe(TOPIC);
    await start(server);
    assert.match((await reader.message('stream.error')).data.message, /ECONNREFUSED/);

    const stopping = await running(t);
    await stopping.server.running.close();
    assert.equal((await stopping.reader.message('stream.error')).data.code, 'unavailable');
    await stopping.call.closed;
  });

  it("is for a session's owner and a user's own topics, and no other reader", async (t) => {
    const { server, backend } = await startPair(t);
    const bob = await token({ sub: 'bob', org_id: 'acme', shared_sessions: ['abc'], agents: ['a'] });
    for (const topic of [TOPIC, 'org.acme.news', 'agent.a.events', 'system.all', 'user.ada.notes'])
      assert.equal((await start(server, undefined, topic, bob)).status, 403, topic);
    const { json } = await start(server, undefined, 'user.bob.notes', bob);
    assert.equal((await backend.next()).body.topic, 'user.bob.notes');
    assert.equal(
      (await server.http('DELETE', `/v1/topics/user.bob.notes/runs/${json.run_id}`, { token: ada })).status,
      403,
    );
  });

  it('limits the runs that a user has under way, however they end', async (t) => {
    const { server, call, pipe } = await running(t, { ...KEYS, maxRunsPerUser: 1 });
    assert.equal((await start(server)).json.code, 'stream_limit');
    call.answer(202);
    await pipe('Done');
    await eventually(async () => (await start(server)).status === 202);
  });

  it('names what is wrong with a request or a setting', async (t) => {
    const { server } = await startPair(t, { maxMessageBytes: 1000 });
    assert.match((await start(server, {})).json.message, /"input"/);
    assert.match((await start(server, { input: 1, agent_id: 7 })).json.message, /agent_id/);
    assert.equal((await start(server, '{"input":')).json.code, 'invalid_json');
    assert.equal((await start(server, { input: 'x'.repeat(1001) })).status, 413);
    assert.match((await start(await startHost(t))).json.message, /AGENT_URL/);
    await assert.rejects(startServer({ ...KEYS, agentUrl: server.url }, {}), /AGENT_SECRET/);
    await assert.rejects(startServer({ dialects: 'event-buss' }, {}), /DIALECTS.*event-bus/);
  });
});
