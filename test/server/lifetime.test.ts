import assert from 'node:assert/strict';
import { test } from 'node:test';
import { Inbox } from '../support/inbox.ts';
import { onEveryShape, serviceToken, token } from '../support/server.ts';
import { SocketClient } from '../support/socket-client.ts';

onEveryShape({ authTimeout: 2, heartbeatTimeout: 2 }, (server) => {
  test('a socket that does not authenticate in time is closed, pings or not', async () => {
    const client = await server().connect(null);
    client.send({ type: 'ping' });
    assert.equal((await client.next('auth.error')).code, 'auth_timeout');
    assert.deepEqual(await client.closed, { code: 4001, reason: 'auth_timeout' });
  });

  test('a hidden tab, which only answers pings, stays present; a dead peer leaves', async () => {
    const hidden = await server().connect();
    const dead = await SocketClient.open(server().wsUrl, serviceToken, { autoPong: false });
    const pings = new Inbox<number>();
    hidden.socket.on('ping', () => pings.push(1));
    for (const client of [hidden, dead]) await client.subscribe('alive.one');
    assert.deepEqual(await dead.closed, { code: 4008, reason: 'timeout' });
    await pings.until(() => pings.all.length >= 2);
    assert.equal((await hidden.message('presence.leave')).data.client_id, dead.clientId);
    assert.equal(
      (await server().http('GET', '/v1/topics/alive.one/presence')).json.members[0].client_id,
      hidden.clientId,
    );
  });

  test('a token that expires warns, and then ends a WebSocket and an SSE response, saying why', async () => {
    const brief = await token({ sub: 'brief' }, 4);
    const [socket, events] = [
      await server().connect(brief),
      await server().sse('topics=user.brief.x', brief),
    ];
    await socket.subscribe('user.brief.x');
    const { expires_at } = await socket.next('auth.expiring');
    assert.equal((await events.next('auth.expiring')).expires_at, expires_at);
    for (const reader of [socket, events]) assert.equal((await reader.next('error')).code, 'token_expired');
    assert.ok(Date.now() >= expires_at - 5);
    await server().publish('user.brief.x', 1);
    assert.deepEqual(await socket.closed, { code: 4001, reason: 'token_expired' });
    await events.closed;
    assert.deepEqual([socket.messages, events.messages], [[], []]);
  });

  test('a new token in place outlives the old one', async () => {
    const brief = await token({ sub: 'renewed' }, 4);
    const [renewed, left] = [await server().connect(brief), await server().connect(brief)];
    await renewed.subscribe('user.renewed.x');
    const reply = await renewed.request({ type: 'auth', token: await token({ sub: 'renewed' }) });
    assert.deepEqual([reply.type, reply.client_id], ['auth.ok', renewed.clientId]);
    await left.closed;
    await server().publish('user.renewed.x', 1);
    assert.equal((await renewed.message()).data, 1);
  });

  test("another user's token is refused; other rights end and begin what they cover", async () => {
    const client = await server().connect(await token({ sub: 'ada', sessions: ['a', 'b', 'c'] }));
    for (const id of 'bd') await server().publish(`chat.session.${id}`, 'before');
    await client.subscribe(['chat.session.a', 'chat.session.*']);
    assert.equal(
      (await client.request({ type: 'auth', token: await token({ sub: 'bob' }) })).type,
      'auth.error',
    );
    await client.request({ type: 'auth', token: await token({ sub: 'ada', sessions: ['c', 'd'] }) });
    const ended = await client.next('unsubscribed');
    assert.deepEqual([ended.topics, ended.code], [['chat.session.a'], 'forbidden']);
    await client.request({ type: 'ping' });
    for (const id of 'abcd') await server().publish(`chat.session.${id}`, id);
    await client.frames.until(() => client.messages.length === 2);
    assert.deepEqual(client.messages.map(({ data }) => data).sort(), ['c', 'd']);
    assert.deepEqual((await server().http('GET', '/v1/topics/chat.session.a/presence')).json.members, []);
  });
});
