import assert from 'node:assert/strict';
import { once } from 'node:events';
import { request } from 'node:http';
import { text } from 'node:stream/consumers';
import { describe, it, type TestContext } from 'node:test';
import { EventSource } from 'eventsource';
import { Inbox } from '../support/inbox.ts';
import { TcpProxy } from '../support/proxy.ts';
import { token } from '../support/server.ts';
import { startPair } from './support/backend.ts';
import { fetchBlocks } from './support/readers.ts';

const PATH = '/v1/agents/agt_1/execute/stream';
const ada = await token({ sub: 'ada', org_id: 'acme' });

function execute(t: TestContext, server: { url: string }, headers = {}) {
  return fetchBlocks(t, `${server.url}/api${PATH}`, {
    method: 'POST',
    headers: {
      'Content-Type': 'application/json',
      Accept: 'text/event-stream',
      Authorization: `Bearer ${ada}`,
      ...headers,
    },
    body: JSON.stringify({ input: 'Weather?' }),
  });
}

describe('agent-platform over SSE', { concurrency: true }, () => {
  it('streams each of two executions to its own response, from retry to done', async (t) => {
    const { server, backend } = await startPair(t);
    const [reader, call] = [await execute(t, server), await backend.next()];
    const [other, otherCall] = [await execute(t, server), await backend.next()];
    otherCall.say('Other').end();
    await other.ended;
    await reader.next(call.say('The ') && 'token');
    call.say('weather').emit('tool.call', { call_id: 't1', name: 'get_weather', arguments: {} });
    call.emit('tool.result', { call_id: 't1', result: 18 }).end();
    await reader.ended;
    const blocks = reader.blocks.all;
    assert.deepEqual(reader.names(), [
      'execution_start',
      'token',
      'token',
      'tool_call',
      'tool_result',
      'complete',
      'done',
    ]);
    assert.partialDeepStrictEqual(blocks[0], {
      retry: '3000',
      data: { execution_id: call.body.run_id, status: 'running' },
    });
    assert.deepEqual(blocks[2].data, { token: 'weather', index: 1 });
    assert.deepEqual(blocks[4].data, { id: 't1', name: 'get_weather', status: 'completed', result: 18 });
    assert.partialDeepStrictEqual(blocks[5].data, { status: 'completed', output: 'The weather' });
    assert.equal(new Set(blocks.slice(0, -1).map(({ id }) => id)).size, 6);
  });

  it('takes a GET with a body', async (t) => {
    const { server, backend } = await startPair(t);
    const body = JSON.stringify({ input: 'Weather?', session_id: 'sess_xyz' });
    const answer = once(
      request(server.url + PATH, {
        headers: { authorization: `Bearer ${ada}`, 'content-length': body.length },
      }).end(body),
      'response',
    );
    const call = await backend.next();
    assert.equal(call.body.context.session_id, 'sess_xyz');
    call.answer(500);
    assert.match(
      await text((await answer)[0]),
      /event: error\nid: \S+\ndata: \{"code":"AGENT_FAILED".*\n\nevent: done\ndata: \{\}\n\n$/,
    );
  });

  it('cancels when the fetch is aborted', async (t) => {
    const { server, backend } = await startPair(t);
    const [reader, call] = [await execute(t, server), await backend.next()];
    await reader.next(call.say('One') && 'token');
    reader.abort();
    await call.closed;
  });

  it('lets an EventSource resume without running twice, and stops it after the end', async (t) => {
    const { server, backend } = await startPair(t);
    const proxy = await TcpProxy.start(server.running.httpPort);
    const source = new EventSource(`http://127.0.0.1:${proxy.port}${PATH}?input=Hi&token=${ada}`);
    t.after(() => (source.close(), proxy.close()));
    const events = new Inbox<any>();
    for (const name of ['token', 'tool_call', 'tool_result', 'done'])
      source.addEventListener(name, ({ data, lastEventId }) =>
        events.push({ type: name, lastEventId, ...JSON.parse(data) }),
      );
    source.addEventListener('complete', ({ lastEventId }) => events.push({ type: 'complete', lastEventId }));
    const call = (await backend.next())
      .say('One ')
      .emit('tool.call', { call_id: 't1', name: 'look', arguments: {} });
    const { lastEventId } = await events.take(({ type }) => type === 'tool_call');
    proxy.cut();
    call.emit('tool.result', { call_id: 't1', result: 1 }).say('two').end();
    await events.take(({ type }) => type === 'done');
    assert.deepEqual(
      events.all.map((event) => event.token ?? event.name ?? event.type),
      ['One ', 'look', 'look', 'two', 'complete', 'done'],
    );

    const again = (id: string, as = ada) =>
      server.http('GET', `${PATH}?input=Hi`, { token: as, headers: { 'last-event-id': id } });
    assert.equal((await again(events.all[4].lastEventId)).status, 204);
    assert.equal((await again(lastEventId, await token({ sub: 'eve', org_id: 'evil' }))).status, 404);
    assert.equal(backend.calls.all.length, 1);
  });

  it('gives a refusal as an error event too', async (t) => {
    const { server } = await startPair(t, { maxRunsPerUser: 1 });
    await execute(t, server);
    for (const [headers, status, data] of [
      [{}, 429, { code: 'STREAM_LIMIT', retry_after: 1 }],
      [{ Authorization: 'Bearer x' }, 401, { code: 'INVALID_TOKEN' }],
    ] as const) {
      const reader = await execute(t, server, headers);
      await reader.ended;
      assert.deepEqual([reader.response.status, ...reader.names()], [status, 'error', 'done']);
      assert.partialDeepStrictEqual(reader.blocks.all[0].data, data);
    }
  });
});
