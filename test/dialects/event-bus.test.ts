import assert from 'node:assert/strict';
import { describe, it, type TestContext } from 'node:test';
import { startServer, topicSegment } from '../../server/index.ts';
import { type Clients, startTestServer, token } from '../support/server.ts';
import { startHost } from './support/backend.ts';
import { fetchBlocks } from './support/readers.ts';

const PATH = '/api/v1/user/me/events';
const ada = await token({ sub: 'ada' });

function open(t: TestContext, server: { url: string }, channels: string[], as = ada, headers = {}) {
  const params = new URLSearchParams(channels.map((channel) => ['channels', channel]));
  return fetchBlocks(t, `${server.url}${PATH}?${params}`, {
    headers: { Accept: 'text/event-stream', Authorization: `Bearer ${as}`, ...headers },
  });
}

function publish(server: Clients, event: string, channels: string[], user = 'ada') {
  const [resource, action] = event.split(':');
  const body = { resource, action, data: { id: 1 }, metadata: { channels } };
  return server.publish(
    `user.${topicSegment(user)}.events`,
    { channels, headers: { trace: 't1' }, body },
    { type: event },
  );
}

describe('event-bus', { concurrency: true }, () => {
  it('gives an event for several channels to each reader once, in its envelope', async (t) => {
    const server = await startHost(t, { workers: 2 });
    const [all, both, agents] = await Promise.all(
      [[], ['chats', 'messages'], ['agents']].map((channels) => open(t, server, channels)),
    );
    const native = await server.connect(ada);
    await native.subscribe('user.ada.events');
    await publish(server, 'chat-message:created', ['chats', 'messages']);
    await publish(server, 'user:profile.updated', []);
    await publish(server, 'last:one', ['chats', 'agents']);
    await Promise.all([
      native.message('last:one'),
      ...[all, both, agents].map((reader) => reader.next('last:one')),
    ]);

    assert.deepEqual(all.names(), ['chat-message:created', 'user:profile.updated', 'last:one']);
    assert.deepEqual(
      native.messages.map((frame) => frame.message_type),
      all.names(),
    );
    assert.deepEqual(both.names(), ['chat-message:created', 'last:one']);
    assert.deepEqual(agents.names(), ['last:one']);
    assert.deepEqual(both.blocks.all[0].data, {
      headers: { trace: 't1', event: 'chat-message:created' },
      body: {
        resource: 'chat-message',
        action: 'created',
        data: { id: 1 },
        metadata: { channels: ['chats', 'messages'] },
      },
    });
    assert.equal(new Set(all.blocks.all.map(({ id }) => id)).size, 3);
  });

  it('wraps any other message, keeps its spelling, and lets no name start a line', async (t) => {
    const server = await startHost(t);
    const reader = await open(t, server, []);
    await server.http('POST', '/v1/topics/user.ada.events/messages', {
      body: '{"type":"note","data":{"n":9007199254740993,\r\n"body":1.0}}',
    });
    assert.equal(
      (await reader.next('note')).text,
      '{"headers":{"event":"note"},"body":{"n":9007199254740993,"body":1.0}}',
    );
    await server.publish('user.ada.events', { headers: { event: 'a\n\ndata: 1' }, body: null });
    assert.equal((await reader.next('a  data: 1')).data.body, null);
  });

  it("never shows one user another's events", async (t) => {
    const server = await startHost(t);
    const users = ['ada', '*', 'ada.events', 'auth0|1'];
    const readers = await Promise.all(
      users.map(async (sub) => open(t, server, ['chats', '*', '**'], await token({ sub }))),
    );
    for (const [index, user] of users.entries()) await publish(server, `for:${index}`, ['chats'], user);
    for (const [index, reader] of readers.entries()) {
      await publish(server, 'last:one', ['chats'], users[index]);
      await reader.next('last:one');
      assert.deepEqual(reader.names(), [`for:${index}`, 'last:one']);
    }
    assert.equal((await server.http('GET', PATH, { token: null })).status, 401);
  });

  it('resumes by Last-Event-ID, and tells of what it cannot replay', async (t) => {
    const server = await startHost(t, { historyMaxMessages: 2 });
    const first = await open(t, server, ['chats']);
    await publish(server, 'chat:1', ['chats']);
    const resume = { 'Last-Event-ID': (await first.next('chat:1')).id };
    await publish(server, 'chat:2', ['chats']);
    const second = await open(t, server, ['chats'], ada, resume);
    for (const n of [3, 4]) await publish(server, `chat:${n}`, ['chats']);
    const late = await open(t, server, ['chats'], ada, resume);
    await Promise.all([second.next('chat:4'), late.next('chat:4')]);
    assert.deepEqual(second.names(), ['chat:2', 'chat:3', 'chat:4']);
    assert.deepEqual(late.names(), ['stream:gap', 'chat:3', 'chat:4']);
  });

  it('says why it closes when the token expires', async (t) => {
    const reader = await open(t, await startHost(t), [], await token({ sub: 'ada' }, 3));
    assert.equal((await reader.next('stream:error')).data.body.data.code, 'token_expired');
    await reader.ended;
  });

  it('is on in development mode, and otherwise only when listed', async (t) => {
    const development = await startServer({ httpPort: 0, wsPort: 0, workers: 0, logLevel: 'error' }, {});
    t.after(() => development.close());
    assert.equal((await open(t, development, [], development.development!.userToken)).response.status, 200);
    await using other = await startTestServer({ dialects: 'spaces' });
    assert.equal((await other.http('GET', PATH, { token: ada })).status, 404);
  });
});
