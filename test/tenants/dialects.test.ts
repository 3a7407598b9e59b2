import assert from 'node:assert/strict';
import { describe, test } from 'node:test';
import { Outbox } from '../../actors/connection/outbox.ts';
import { Turns } from '../../actors/turns.ts';
import { reduceSpace } from '../../clients/js/src/extras/spaces.ts';
import { Budget } from '../../core/limits/budget.ts';
import { Table, TableBudget, Tables } from '../../core/limits/tables.ts';
import { Rooms } from '../../transports/dialects/event-channels/rooms.ts';
import { startHost, startPair } from '../dialects/support/backend.ts';
import { platformClient } from '../dialects/support/platform-client.ts';
import { listen } from '../dialects/support/readers.ts';
import { serviceToken, token } from '../support/server.ts';
import { bystander, list } from './support.ts';

const MEMBER = { org_id: 'acme', rooms: ['general'], spaces: ['s1', 's2'] };
const ada = await token({ sub: 'ada', ...MEMBER });
const publish = ['room.*', 'space.*', 'org.acme.*', 'executions.acme.*.eve', 'user.eve.**'];
const eve = await token({ sub: 'eve', ...MEMBER, pubsub: { publish } });
const EVE = { type: 'user', id: 'eve' };
const tenantOf = (id: string) => JSON.stringify({ type: 'user', id });

/** Each of these takes over 20 times its size once it is built. */
const DENSE = Object.fromEntries(list(4, (n) => [`dense${n}`, list(4000, () => ({}))]));
const KEYS = Object.fromEntries(list(5000, (n) => [`k${n}`, 0]));

async function say(server, as: string, topic: string, type: string, data: object) {
  const { status, text } = await server.http('POST', `/v1/topics/${topic}/messages`, {
    token: as,
    body: { type, data },
  });
  assert.equal(status, 200, text);
}

test('filters and dialects replay dense messages whole, and build none of them', async (t) => {
  const server = await startHost(t);
  const noticedNothing = await bystander(server);
  const data = { ...DENSE, ...KEYS, body: { n: 1 } };
  const routes = {
    'room.general': '/api/events/channel:general',
    'space.s1': '/api/spaces/s1/events',
    'user.eve.events': '/api/v1/user/me/events',
  };
  const lastIds = await Promise.all(
    Object.keys(routes).map(async (topic) => {
      const { epoch, offset } = await server.publish(topic, 'first');
      for (let n = 0; n < 3; n++) await say(server, eve, topic, 'note', data);
      return `${epoch}-${offset}`;
    }),
  );
  const parse = t.mock.method(JSON, 'parse');
  const client = await server.connect(eve);
  const readers = await Promise.all(
    Object.values(routes).map((path, n) =>
      fetch(server.url + path, { headers: { authorization: `Bearer ${eve}`, 'last-event-id': lastIds[n] } }),
    ),
  );
  const replays = await Promise.all(
    readers.map(async ({ body }) => {
      let text = '';
      const large = () =>
        text
          .split('\n')
          .slice(0, -1)
          .filter((line) => line.length > 1000);
      for await (const chunk of body!.pipeThrough(new TextDecoderStream())) {
        text += chunk;
        if (large().length === 3) break;
      }
      return large().map((line) => line.slice('data: '.length));
    }),
  );
  const unwanted = await client.subscribe('space.s1', { since: 0, filter: { data: { 'body.n': 2 } } });
  assert.deepEqual(unwanted.history, []);
  assert.ok(parse.mock.calls.every(({ arguments: [text] }) => text.length < 2000));
  parse.mock.restore();

  const wanted = await client.subscribe('space.s1', {
    since: 0,
    filter: { data: { 'dense3.length': 4000, k4999: 0 } },
  });
  assert.equal(wanted.history.length, 3);
  const [room, space, bus] = replays.map((texts) => JSON.parse(texts[2]));
  assert.deepEqual([room.dense3, space.data, bus.body], [DENSE.dense3, data, data]);
  await noticedNothing();
});

test("a replay's steps stop when its user has had its turn, and nothing overtakes them", () => {
  const deferred: (() => void)[] = [];
  let now = 1;
  const runtime = {
    now: () => now,
    random: Math.random,
    defer: (task) => void deferred.push(task),
    after: () => () => {},
  };
  const host = {
    runtime,
    turns: new Turns(runtime, 1, () => {}),
    backlogs: new Budget(1e6, 1e6),
    slowReaderBytes: 1e6,
    flushSoon: (outbox: Outbox) => runtime.defer(() => outbox.advance()),
  };
  const written: unknown[] = [];
  const outbox = new Outbox(host, {
    write: () => true,
    writableNeedDrain: false,
    writableLength: 0,
    once() {},
  });
  outbox.listener = { tenant: tenantOf('eve'), overflowed: assert.fail, drained() {} };
  outbox.replay(function* () {
    for (let n = 0; n < 6; n++, now += 3) yield written.push(n);
  }, 100);
  outbox.inTurn(() => written.push('live'));
  assert.deepEqual(written, [0, 1, 2]);
  while (deferred.length > 0) deferred.shift()!();
  assert.deepEqual(written, [0, 1, 2, 3, 4, 5, 'live']);
});

test("a table forgets the oldest of whoever caused too much, and nothing of its reader's own", () => {
  const budget = new TableBudget(40_000);
  const tables = new Tables(budget, tenantOf('ada'));
  const table = new Table<number>(tables);
  table.set('own', -1, 1000);
  for (let n = 0; n < 100; n++) table.set(`k${n}`, n, 1000, tenantOf('eve'));
  assert.deepEqual([table.get('own'), table.get('k0'), table.get('k99')], [-1, undefined, 99]);
  assert.ok(budget.shares.heldBy(tenantOf('eve')) <= 10_000);
  tables.close();
  table.set('late', 0, 1000);
  assert.equal(budget.shares.total, 0);
});

test('a room that has been forgotten says so, and still tells of a leave', () => {
  const rooms = new Rooms(new Tables(new TableBudget(4000), tenantOf('ada')));
  const member = { client_id: 'c', user_id: 'bob', name: 'Bob', status: '', joined_at: 0, last_seen: 0 };
  for (const topic of ['room.a', 'room.b', 'room.c']) rooms.list({ topic, members: [member], count: 1 });
  assert.deepEqual([rooms.isForgotten('room.a'), rooms.isForgotten('room.c')], [true, false]);
  assert.equal(JSON.parse(rooms.change('room.a', member, 'left')[0].json).status, 'left');
});

test("a user's message takes no entry of a space's timeline from a service", () => {
  const event = (type: string, fields: object, sender?: typeof EVE) => ({ type, ...fields, sender });
  const entries = [
    event('smartSpace.message', { messageId: 'call', content: 'Early' }, EVE),
    event('tool-input-delta', { streamId: 'call', textDelta: 'True' }),
    event('smartSpace.message', { messageId: 'call', content: 'Late' }, EVE),
  ].reduce((earlier, each) => reduceSpace(earlier, each), []);
  assert.deepEqual(
    entries.map(({ status, text }) => [status, text]),
    [['streaming', 'True']],
  );
});

describe('dialects', { concurrency: true }, () => {
  test("agent-platform filters count against their user's share, until they are given up", async (t) => {
    const server = await startHost(t, { subscriptionsMaxBytes: 2 * 1024 * 1024 });
    const noticedNothing = await bystander(server);
    const client = await platformClient(server, eve);
    const subscribe = (id: string) =>
      client.ask('subscribe', id, { channel: 'agents', filters: { a: 'x'.repeat(60_000) } });
    const answers: any[] = [];
    for (let n = 0; n < 6; n++) answers.push(await subscribe(`s${n}`));
    assert.deepEqual([answers[0].type, answers[5].payload.code], ['subscribed', 'SUBSCRIPTION_LIMIT']);
    const other = await platformClient(server, ada);
    assert.equal((await other.ask('subscribe', 'a', { channel: 'agents' })).type, 'subscribed');
    await client.ask('unsubscribe', 'u', { subscription_id: 's0' });
    assert.equal((await subscribe('again')).type, 'subscribed');
    await noticedNothing();
  });

  test("a user's tool calls crowd out none of a service's, and close no reader", async (t) => {
    const server = await startHost(t, { slowReadersTotalBytes: 2 * 1024 * 1024 });
    const noticedNothing = await bystander(server);
    const reader = await platformClient(server, ada);
    await reader.ask('subscribe', 'all', { channel: 'executions' });
    const [real, own] = ['executions.acme.bot.ada', 'executions.acme.bot.eve'];
    await say(server, serviceToken, real, 'tool.call', { stream_id: 'r', call_id: 'c', name: 'search' });
    const call = (n: number) => ({ stream_id: 's', call_id: `c${n}`, name: 'n'.repeat(1000) });
    const messages = list(150, (n) => ({ topic: own, type: 'tool.call', data: call(n) }));
    await server.http('POST', '/v1/messages', { token: eve, body: { messages } });
    const nameIn = async (as: string, topic: string, data: object) => {
      await say(server, as, topic, 'tool.result', { ...data, result: 1 });
      return (await reader.frames.take(({ payload }) => payload.tool_call?.result === 1, 'a result')).payload
        .tool_call.name;
    };
    assert.equal(await nameIn(eve, own, { stream_id: 's', call_id: 'c0' }), undefined);
    assert.equal(await nameIn(eve, own, { stream_id: 's', call_id: 'c149' }), call(149).name);
    assert.equal(await nameIn(serviceToken, real, { stream_id: 'r', call_id: 'c' }), 'search');
    await noticedNothing();
  });

  test("a space's read marker finds a message that is several replays back", async (t) => {
    const server = await startHost(t, { replayMaxBytes: 64 * 1024 });
    const noticedNothing = await bystander(server);
    for (let n = 0; n < 6; n++)
      await say(server, eve, 'space.s1', 'smartSpace.message', { messageId: n, content: 'x'.repeat(30_000) });
    const marked = await server.http('POST', '/api/spaces/s1/read', {
      token: ada,
      body: { lastMessageId: 1 },
    });
    const { json } = await server.http('GET', '/api/spaces/s1/read', { token: ada });
    assert.deepEqual([marked.json.found, json.lastMessageId, json.unreadCount], [true, 1, 4]);
    await noticedNothing();
  });

  test("a resumed reader is told that a user has stopped a service's answer", async (t) => {
    const server = await startHost(t);
    const data = { stream_id: 'answer', content: 'So far' };
    const { epoch, offset } = await server.publish('room.general', data, { type: 'token' });
    const room = await listen(
      t,
      `${server.url}/api/events/channel:general?last_event_id=${epoch}-${offset}`,
      ada,
    );
    await server.http('DELETE', '/v1/topics/room.general/streams/answer', { token: eve });
    assert.equal((await room.next('ai_chat_failed')).jobId, 'answer');
  });

  test("a user can neither end a room's run nor add to its answer", async (t) => {
    const { server, backend } = await startPair(t);
    const noticedNothing = await bystander(server);
    const room = await listen(t, `${server.url}/api/events/channel:general`, ada);
    const { jobId } = (
      await server.http('POST', '/api/chat/messages', { token: ada, body: { content: 'Hi' } })
    ).json;
    (await backend.next()).answer(202);
    const chunk = (text: string) => ({ jobId, result: { streamId: 'w', text, done: text === 'False' } });
    await say(server, serviceToken, 'room.general', 'ai_chat_chunk', chunk('True'));
    const forged = {
      ai_chat_chunk: chunk('False'),
      ai_chat_failed: { jobId },
      ai_chat: {},
      other: { jobId },
    };
    for (const [type, data] of Object.entries(forged)) {
      await say(server, eve, 'room.general', type, data);
      const { event, sender, published } = await room.next('user_event');
      assert.deepEqual([event, sender, published], [type, EVE, data]);
    }
    await say(server, eve, 'room.general', 'token', { stream_id: 'w', content: 'Mine' });
    await server.http('DELETE', '/v1/topics/room.general/streams/w');
    assert.equal((await room.next('ai_chat_failed')).jobId, 'user:eve:w');
    assert.deepEqual(
      room.of('ai_chat_chunk').map(({ result }) => [result.streamId, result.text]),
      [
        ['w', 'True'],
        ['user:eve:w', 'Mine'],
        ['user:eve:w', ''],
      ],
    );
    assert.equal(
      (await server.http('GET', `/v1/topics/room.general/streams/${jobId}`)).json.status,
      'streaming',
    );
    await noticedNothing();
  });

  test("a user's frames and streams never have an execution's id", async (t) => {
    const { server, backend } = await startPair(t);
    const noticedNothing = await bystander(server);
    const reader = await platformClient(server, ada);
    await reader.ask('subscribe', 'all', { channel: 'executions' });
    reader.send({ type: 'execute', id: 'r', payload: { agent_id: 'bot', input: 'Hi' } });
    const { execution_id: id } = (await reader.next('execution_start')).payload;
    const payload = { execution_id: id, token: 'False' };
    await say(server, eve, 'org.acme.executions', 'execution_token', payload);
    await say(server, eve, 'org.acme.executions', 'execution_complete', {
      type: 'execution_complete',
      payload,
    });
    await say(server, eve, 'executions.acme.bot.eve', 'token', { stream_id: id, content: 'False' });
    await say(server, eve, 'executions.acme.bot.eve', 'stream.cancelled', { stream_id: id });
    assert.deepEqual((await reader.next('execution_error')).payload.sender, EVE);
    (await backend.next()).say('True').end();
    await reader.next('execution_complete');
    assert.deepEqual(
      reader.frames.all
        .filter((frame) => frame.payload.execution_id === id)
        .map(({ type, payload }) => payload.token ?? type),
      ['execution_start', 'True', 'execution_complete'],
    );
    assert.equal(reader.of('user_event').length, 2);
    await noticedNothing();
  });

  test("a user's events and streams are no part of a space's run", async (t) => {
    const { server, backend } = await startPair(t);
    const noticedNothing = await bystander(server);
    const spaces = await listen(t, `${server.url}/api/entities/ada/events`, ada);
    const body = { agentEntityId: 'bot', input: 'Hi' };
    const { runId } = (await server.http('POST', '/api/spaces/s1/runs', { token: ada, body })).json;
    await say(server, eve, 'space.s1', 'run.failed', {});
    await say(server, eve, 'space.s1', 'smartSpace.message', { data: { streamId: `${runId}:c` } });
    await say(server, eve, 'space.s1', 'token', { stream_id: `${runId}:c`, content: 'False' });
    await say(server, eve, 'space.s2', 'stream.cancelled', { stream_id: `${runId}:c` });
    await say(server, eve, 'space.s1', 'smartSpace.message', { content: 'Hello', sender: 'bot' });
    assert.deepEqual((await spaces.next('smartSpace.message')).sender, EVE);
    (await backend.next()).answer(204);
    await spaces.next('run.completed');
    assert.deepEqual(
      spaces.types().filter((type) => !type.startsWith('agent.')),
      ['run.started', 'user_event', 'user_event', 'smartSpace.message', 'run.completed'],
    );
    await noticedNothing();
  });
});
