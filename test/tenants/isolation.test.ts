import assert from 'node:assert/strict';
import { writeFileSync } from 'node:fs';
import { describe, test } from 'node:test';
import { Outbox } from '../../actors/connection/outbox.ts';
import { frameMemory } from '../../actors/connection/frame-memory.ts';
import { startAuthority } from '../access/fixtures.ts';
import { admin, rulesFor, scratchFile } from '../admin/support/operator.ts';
import { startHost, startPair } from '../dialects/support/backend.ts';
import { platformClient } from '../dialects/support/platform-client.ts';
import { Subscription } from '../../actors/connection/subscription.ts';
import { Subscriptions } from '../../actors/connection/subscriptions.ts';
import { Execution } from '../../transports/dialects/agent-platform/executions.ts';
import { EventStream } from '../../transports/sse/event-stream.ts';
import { eventually } from '../support/inbox.ts';
import { startTestServer, token } from '../support/server.ts';
import { bystander, list, userToken } from './support.ts';

describe('isolation', { concurrency: true }, () => {
  test('a reload has taken effect when it is answered, though a reader has stopped reading', async (t) => {
    const rulesFile = scratchFile(t, 'rules.json');
    writeFileSync(rulesFile, rulesFor('secret', 'bulk', 'open'));
    await using server = await startTestServer({ workers: 2, rulesFile });
    for (let n = 0; n < 20; n++) await server.publish('bulk', 'x'.repeat(250_000));
    const join = async (id: string) => {
      const client = await server.connect(await userToken(id));
      await client.subscribe(['secret', 'open'], { presence: false });
      return client;
    };
    const others = await Promise.all(list(99, (n) => join(`other${n}`)));
    const stalled = await join('stalled');
    stalled.socket.pause();
    for (let n = 0; n < 300; n++) stalled.send({ type: 'subscribe', topics: ['bulk'], since: 0 });
    await eventually(async () => (await server.http('GET', '/v1/topics/bulk/presence')).json.count === 1);

    writeFileSync(rulesFile, rulesFor('bulk', 'open'));
    assert.equal((await admin(server, 'rules/reload')).status, 200);
    await server.publish('secret', 'too late');
    await server.publish('open', 'the end');
    for (const client of others) {
      assert.equal((await client.message()).data, 'the end');
      assert.deepEqual((await client.next('unsubscribed')).topics, ['secret']);
    }
    stalled.socket.resume();
    assert.equal((await stalled.message()).data, 'the end');
  });

  test('a subscribe that is under way does not outlive the rules that allowed it', async (t) => {
    const rulesFile = scratchFile(t, 'rules.json');
    const asked = { pattern: 'asked.<id>', require: { session_owner: '<id>' } };
    writeFileSync(rulesFile, JSON.stringify([asked, { pattern: 'secret', require: true }]));
    const answer = Promise.withResolvers();
    const hook = await startAuthority(t, () => answer.promise);
    await using server = await startTestServer({ rulesFile, authzUrl: hook.url, authzTimeout: 60 });
    const reply = (await server.connect(await userToken('ada'))).subscribe(['secret', 'asked.a']);
    await eventually(() => hook.calls.length > 0);
    writeFileSync(rulesFile, JSON.stringify([asked]));
    assert.equal((await admin(server, 'rules/reload')).status, 200);
    answer.resolve(true);
    assert.equal((await reply).code, 'forbidden');
    assert.equal((await server.http('GET', '/v1/topics/secret/presence')).json.count, 0);
  });

  test('an error code that cannot be made a string reaches an agent-platform reader', async (t) => {
    const server = await startHost(t, { workers: 1 });
    const noticedNothing = await bystander(server);
    const reader = await platformClient(server, await token({ sub: 'ada', org_id: 'acme' }));
    await reader.ask('subscribe', 'all', { channel: 'executions' });
    const topic = 'executions.acme.bot.eve';
    const eve = await server.connect(await token({ sub: 'eve', pubsub: { publish: [topic] } }));
    await eve.publish(topic, { stream_id: 's', code: { toString: 1 } }, { message_type: 'stream.error' });
    assert.equal((await reader.next('execution_error')).payload.status, 'failed');
    await noticedNothing();
  });

  test("a user's run cannot speak under a service's name", async (t) => {
    const { server, backend } = await startPair(t);
    const noticedNothing = await bystander(server);
    const [ada, eve] = await Promise.all(['ada', 'eve'].map((sub) => token({ sub, spaces: ['s1'] })));
    const reader = await server.connect(ada);
    await reader.subscribe('space.s1');
    await server.http('POST', '/api/spaces/s1/runs', {
      token: eve,
      body: { agentEntityId: 'backend', input: 1 },
    });
    (await backend.next())
      .emit('tool.call', { call_id: 'a', name: 'send_message', arguments: { text: 'Hi' } })
      .end();
    assert.equal((await reader.message('smartSpace.message')).sender.id, 'agent:backend');
    const unread = async (id: string) =>
      (await server.http('GET', `/api/spaces/s1/read?entityId=${id}`)).json.unreadCount;
    assert.deepEqual([await unread('backend'), await unread('ada')], [0, 1]);
    await noticedNothing();
  });
});

test('an exception while translating for a connection closes that connection only', async (t) => {
  const server = await startHost(t, { logLevel: 'fatal' });
  const noticedNothing = await bystander(server);
  const as = await token({ sub: 'ada', org_id: 'acme' });
  const topic = 'executions.acme.bot.ada';
  const [live, native] = [await platformClient(server, as), await server.connect(as)];
  await Promise.all([live.ask('subscribe', 'all', { channel: 'executions' }), native.subscribe(topic)]);
  t.mock.method(Execution.prototype, 'stepOf', () => assert.fail('a fault in a dialect'));
  await server.publish(topic, { stream_id: 's', content: 'Hi' }, { type: 'token' });
  assert.deepEqual(await live.closed, { code: 1011, reason: 'internal' });
  assert.equal((await native.message('token')).data.content, 'Hi');

  const replayed = await platformClient(server, as);
  replayed.send({ type: 'subscribe', payload: { channel: 'executions' } });
  assert.equal((await replayed.closed).code, 1011);
  await noticedNothing();
});

test('an exception in any other work for a connection closes that connection only', async (t) => {
  const rulesFile = scratchFile(t, 'rules.json');
  writeFileSync(rulesFile, rulesFor('user.**', 'room.**'));
  const server = await startHost(t, { logLevel: 'fatal', rulesFile });
  const noticedNothing = await bystander(server);
  const as = await token({ sub: 'ada' });
  const failOnce = (object, name) => t.mock.method(object, name, () => assert.fail(name), { times: 1 });
  const faults = {
    filter: [
      { filter: { types: ['note'] } },
      Subscription.prototype,
      'wants',
      (topic) => server.publish(topic, 1),
    ],
    'new topic': [{}, Subscriptions.prototype, 'appeared', (topic) => server.publish(topic, 1)],
    rescan: [{}, Outbox.prototype, 'replay', () => admin(server, 'rules/reload')],
    // Half a frame has been written by then, which must reach nobody.
    framing: [{}, frameMemory.out, 'take', (topic) => server.publish(topic, 1)],
  } as const;
  for (const [at, [name, [options, object, method, cause]]] of Object.entries(faults).entries()) {
    const client = await server.connect(as);
    await client.subscribe(`room.r${at}.*`, options);
    failOnce(object, method);
    await cause(`room.r${at}.a`);
    assert.equal((await client.closed).code, 1011, name);
  }

  const events = await server.sse('topics=room.lobby', as);
  await events.next('subscribed');
  failOnce(EventStream.prototype, 'presenceChanged');
  await (await server.connect()).subscribe('room.lobby');
  assert.equal((await events.next('error')).code, 'internal');
  await noticedNothing();
});
