import assert from 'node:assert/strict';
import { describe, it } from 'node:test';
import { eventually } from '../support/inbox.ts';
import { token } from '../support/server.ts';
import { SocketClient } from '../support/socket-client.ts';
import { startHost, startPair } from './support/backend.ts';
import { platformClient } from './support/platform-client.ts';

const [ada, bob, eve] = await Promise.all(
  [
    ['ada', 'acme'],
    ['bob', 'acme'],
    ['eve', 'evil'],
  ].map(([sub, org_id]) => token({ sub, org_id })),
);
const EXECUTE = {
  type: 'execute',
  id: 'exec_req_001',
  payload: { agent_id: 'agt_1', input: 'Weather?', session_id: 'sess_1', stream: true },
};

describe('agent-platform over WebSocket', { concurrency: true }, () => {
  it('shares /ws with native clients, and answers a ping with its id', async (t) => {
    const server = await startHost(t);
    const client = await platformClient(server, ada);
    assert.partialDeepStrictEqual(client.welcome, { user_id: 'ada', org_id: 'acme' });
    assert.ok(client.welcome.connection_id);
    assert.deepEqual(await client.ask('ping', 'ping_001'), { type: 'pong', id: 'ping_001' });
    assert.equal((await (await server.connect(ada)).subscribe('org.acme.x')).type, 'subscribed');

    const byUrl = await SocketClient.open(`${server.wsUrl}?token=${ada}`);
    t.after(() => byUrl.close());
    byUrl.send({ type: 'subscribe', id: 's', payload: { channel: 'billing' } });
    await Promise.all([byUrl.next('auth_success'), byUrl.next('subscribed')]);
  });

  it('closes with 4001 for a bad token, another first frame, silence, and a token that expires', async (t) => {
    const server = await startHost(t, { authTimeout: '2s' });
    const [bad, rude, silent] = await Promise.all([1, 2, 3].map(() => server.connect(null)));
    bad.send({ type: 'auth', payload: { token: 'nonsense' } });
    rude.send(EXECUTE);
    const expiring = await platformClient(server, await token({ sub: 'ada' }, 3));
    for (const client of [bad, rude, expiring])
      assert.equal((await client.next('auth_error')).payload.code, 'INVALID_TOKEN');
    for (const client of [bad, rude, silent, expiring]) assert.equal((await client.closed).code, 4001);
  });

  it('streams an execution to its caller and its organization, once each, and to no other', async (t) => {
    const { server, backend } = await startPair(t, { workers: 2 });
    const [caller, colleague, other, stranger] = await Promise.all(
      [ada, bob, bob, eve].map((as) => platformClient(server, as)),
    );
    await caller.ask('subscribe', 's', { channel: 'executions' });
    await colleague.ask('subscribe', 's', {
      channel: 'executions',
      filters: { agent_id: 'agt_1', user_id: 'ada' },
    });
    await other.ask('subscribe', 's', { channel: 'executions', filters: { agent_id: 'agt_2' } });
    await stranger.ask('subscribe', 's', { channel: 'executions', filters: { user_id: 'ada' } });
    const [native, nativeStranger] = [await server.connect(bob), await server.connect(eve)];
    for (const client of [native, nativeStranger]) await client.subscribe('executions.**');

    caller.send(EXECUTE);
    const call = await backend.next();
    assert.partialDeepStrictEqual(call.body, {
      kind: 'execution',
      agent_id: 'agt_1',
      input: 'Weather?',
      context: { session_id: 'sess_1' },
    });
    for (const word of ['The ', 'weather']) {
      call.say(word);
      await Promise.all([caller, colleague].map((client) => client.next('execution_token')));
    }
    await colleague.ask('subscribe', 'again', { channel: 'executions' });
    call
      .emit('reasoning', { content: 'Hm' })
      .emit('tool.call', { call_id: 'tool_001', name: 'get_weather', arguments: { city: 'Paris' } });
    call.emit('tool.result', { call_id: 'tool_001', result: { temperature: 18 } });
    call.emit('message.complete', { usage: { input_tokens: 150, output_tokens: 45 } }).end();
    const { payload: done, timestamp } = await caller.next('execution_complete');
    await Promise.all([colleague.next('execution_complete'), native.message('message.complete')]);

    const execution_id = call.body.run_id;
    const usage = { prompt_tokens: 150, completion_tokens: 45, total_tokens: 195 };
    for (const client of [caller, colleague]) {
      assert.deepEqual(
        client.of('execution_').map(({ type, payload: { request_id: _, ...payload } }) => [type, payload]),
        [
          ['execution_start', { execution_id, agent_id: 'agt_1', user_id: 'ada', status: 'running' }],
          ['execution_token', { execution_id, token: 'The ', index: 0 }],
          ['execution_token', { execution_id, token: 'weather', index: 1 }],
          [
            'execution_tool',
            {
              execution_id,
              tool_call: {
                id: 'tool_001',
                name: 'get_weather',
                status: 'calling',
                arguments: { city: 'Paris' },
              },
            },
          ],
          [
            'execution_tool',
            {
              execution_id,
              tool_call: {
                id: 'tool_001',
                name: 'get_weather',
                status: 'completed',
                result: { temperature: 18 },
              },
            },
          ],
          [
            'execution_complete',
            { execution_id, status: 'completed', output: 'The weather', usage, latency_ms: done.latency_ms },
          ],
        ],
      );
    }
    assert.equal(caller.of('execution_start')[0].payload.request_id, 'exec_req_001');
    assert.equal(new Date(timestamp).toISOString(), timestamp);
    await Promise.all([
      other.ask('ping', 'p'),
      stranger.ask('ping', 'p'),
      nativeStranger.request({ type: 'ping' }),
    ]);
    assert.deepEqual(
      [other.of('execution_'), stranger.of('execution_'), nativeStranger.messages],
      [[], [], []],
    );
  });

  it('reports a failure, a refusal and a cancel, and sends no tokens with stream: false', async (t) => {
    const { server, backend } = await startPair(t);
    const client = await platformClient(server, await token({ sub: 'no-org' }));
    client.send({ ...EXECUTE, payload: { ...EXECUTE.payload, stream: false } });
    (await backend.next())
      .say('Quiet')
      .emit('stream.error', { code: 'tool_execution_failed', message: 'No weather' })
      .end();
    assert.partialDeepStrictEqual((await client.next('execution_error')).payload, {
      status: 'failed',
      error: { code: 'TOOL_EXECUTION_FAILED', message: 'No weather' },
    });
    assert.deepEqual(client.of('execution_token'), []);

    assert.match((await client.ask('execute', 'bad', { input: 'x' })).payload.error.message, /agent_id/);
    client.send(EXECUTE);
    const call = await backend.next();
    client.send({ type: 'cancel', payload: { execution_id: call.body.run_id } });
    assert.equal((await client.next('execution_error')).payload.status, 'cancelled');
    await call.closed;
  });

  it("keeps channels to an organization, and each subscription's filter to its id", async (t) => {
    const server = await startHost(t);
    const [client, stranger] = [await platformClient(server, ada), await platformClient(server, eve)];
    const subscribed = await client.ask('subscribe', 'one', {
      channel: 'agents',
      filters: { agent_id: 'a1' },
    });
    assert.partialDeepStrictEqual(subscribed, {
      type: 'subscribed',
      payload: { channel: 'agents', subscription_id: 'one' },
    });
    await client.ask('subscribe', 'two', { channel: 'agents', filters: { agent_id: 'a2' } });
    await stranger.ask('subscribe', 's', { channel: 'agents' });
    const publishAll = async () => {
      for (const agent_id of ['a1', 'a3', 'a2'])
        await server.publish('org.acme.agents', { agent_id }, { type: 'agent_status' });
      await client.frames.take((frame) => frame.subscription_id === 'two');
    };
    await publishAll();
    assert.equal(
      (await client.ask('unsubscribe', 'u', { channel: 'agents', subscription_id: 'one' })).type,
      'unsubscribed',
    );
    await publishAll();
    assert.deepEqual(
      client.of('agent_status').map((frame) => [frame.subscription_id, frame.payload.agent_id]),
      [
        ['one', 'a1'],
        ['two', 'a2'],
        ['two', 'a2'],
      ],
    );
    assert.match(
      (await stranger.ask('subscribe', 'x', { channel: 'acme.agents' })).payload.message,
      /no channel/,
    );
    assert.deepEqual(stranger.of('agent_status'), []);
  });

  it("ends an organization's subscriptions and executions when a new token has left it", async (t) => {
    const { server, backend } = await startPair(t);
    const client = await platformClient(server, ada);
    await client.ask('subscribe', 'b', { channel: 'billing' });
    client.send(EXECUTE);
    const { body } = await backend.next();
    client.send({ type: 'auth', payload: { token: await token({ sub: 'ada', org_id: 'elsewhere' }) } });
    assert.partialDeepStrictEqual((await client.next('unsubscribed')).payload, {
      subscription_id: 'b',
      code: 'FORBIDDEN',
    });
    assert.equal((await client.next('execution_error')).payload.execution_id, body.run_id);
  });

  it('serves a client that subscribes with no id and routes frames by channel name', async (t) => {
    const server = await startHost(t);
    const client = await platformClient(server, ada);
    client.send({ type: 'subscribe', payload: { channel: 'notifications', filters: {} } });
    await client.next('subscribed');
    await server.publish('user.bob.notifications', { text: 'For Bob' }, { type: 'mention' });
    await server.publish('user.ada.notifications', { text: 'For Ada' }, { type: 'mention' });
    for (const type of ['mention', 'notifications'])
      assert.deepEqual((await client.next(type)).payload, { text: 'For Ada' });
  });

  it('allows 5 connections a user and 100 an organization, whatever native ones they have', async (t) => {
    const server = await startHost(t, { workers: 2 });
    const refusal = async (as: string) => {
      const client = await server.connect(null);
      client.send({ type: 'auth', payload: { token: as } });
      assert.equal((await client.next('auth_error')).payload.code, 'CONNECTION_LIMIT');
      return (await client.closed).code;
    };
    await server.connect(ada);
    const [first] = await Promise.all(Array.from({ length: 5 }, () => platformClient(server, ada)));
    assert.equal(await refusal(ada), 4029);
    await Promise.all(
      Array.from({ length: 95 }, async (_, n) =>
        platformClient(server, await token({ sub: `u${n}`, org_id: 'acme' })),
      ),
    );
    assert.equal(await refusal(bob), 4029);
    await first.close();
    await eventually(async () => {
      const client = await server.connect(null);
      client.send({ type: 'auth', payload: { token: ada } });
      return (await client.frames.take(() => true)).type === 'auth_success';
    });
  });

  it('refuses a bad or oversized frame and stays open, and closes when idle', async (t) => {
    const client = await platformClient(await startHost(t, { agentPlatformIdleTimeout: '2s' }), ada);
    const frames = {
      INVALID_JSON: '{"type":',
      INVALID_MESSAGE: '{"type":"dance"}',
      MESSAGE_TOO_LARGE: JSON.stringify({ type: 'ping', payload: 'x'.repeat(65_536) }),
    };
    for (const [code, frame] of Object.entries(frames)) {
      client.send(frame);
      assert.equal((await client.next('error')).payload.code, code);
    }
    assert.equal((await client.ask('ping', 'p')).type, 'pong');
    assert.equal((await client.closed).code, 4008);
  });
});
