import assert from 'node:assert/strict';
import { test } from 'node:test';
import { topicSegment } from '../../core/topic.ts';
import { onEveryShape, token } from '../support/server.ts';
import { topicsOf } from './fixtures.ts';

const apiKeys = [{ key: 'plain-key' }, { name: 'mailer', key: 'bound-key', publish: ['mail.*'] }];

onEveryShape({ apiKeys }, (server) => {
  test('a wildcard yields only readable topics: in history, in presence and live', async () => {
    const ada = await token({ sub: 'ada', sessions: ['mine', 'later'], shared_sessions: ['ours'] });
    const members = {};
    for (const id of ['mine', 'ours', 'theirs']) {
      await server().publish(`chat.session.${id}`, 'old');
      members[id] = await server().connect(await token({ sub: `in-${id}`, sessions: [id] }));
      await members[id].subscribe(`chat.session.${id}`);
    }
    const readable = ['chat.session.mine', 'chat.session.ours'];
    const socket = await server().connect(ada);
    const sse = await server().sse('topics=chat.**&since=0', ada);
    assert.deepEqual(topicsOf((await socket.subscribe('chat.session.*', { since: 0 })).history), readable);
    assert.deepEqual(topicsOf((await sse.next('subscribed')).history), readable);
    const get = async (resource) =>
      (await server().http('GET', `/v1/topics/chat.session.*/${resource}`, { token: ada })).json;
    assert.deepEqual(topicsOf((await get('history')).messages), readable);
    assert.deepEqual((await get('presence')).members.map(({ user_id }) => user_id).sort(), [
      'in-mine',
      'in-ours',
    ]);

    await members.theirs.request({ type: 'presence.update', data: { status: 'typing' } });
    for (const id of ['theirs', 'theirs-later', 'mine', 'later'])
      await server().publish(`chat.session.${id}`, 'new');
    for (const reader of [socket, sse])
      assert.deepEqual(topicsOf([await reader.message(), await reader.message()]), [
        'chat.session.later',
        'chat.session.mine',
      ]);
    assert.doesNotMatch(JSON.stringify([socket.frames.all, sse.events.all]), /theirs/);
  });

  test('a user with an odd id reaches their own topics and nobody else’s', async () => {
    const ids = ['auth0|123', 'a.b+c@example.com', 'admin/app', '*', 'a'];
    const alerts = (id) => `user.${topicSegment(id)}.alerts`;
    for (const id of ids) await server().publish(alerts(id), id);
    for (const id of ids) {
      const socket = await server().connect(await token({ sub: id }));
      const { history } = await socket.subscribe('user.**', { since: 0 });
      assert.deepEqual(
        history.map(({ data }) => data),
        [id],
      );
      for (const other of ids)
        assert.equal((await socket.subscribe(alerts(other))).code, other === id ? undefined : 'forbidden');
    }
  });

  test('every way in refuses a forbidden topic, and a refresh token', async () => {
    const ways = [
      '/v1/subscribe?topics=org.other.a',
      '/v1/topics/org.other.a/history',
      '/v1/topics/org.other.a/presence',
    ];
    const user = await token({ sub: 'eve', org_id: 'own' });
    const refresh = await token({ sub: 'eve', org_id: 'other', tokenType: 'refresh-token' });
    for (const path of ways) {
      assert.partialDeepStrictEqual(await server().http('GET', path, { token: user }), {
        status: 403,
        json: { code: 'forbidden' },
      });
      assert.partialDeepStrictEqual(await server().http('GET', path, { token: refresh }), {
        status: 401,
        json: { code: 'invalid_token' },
      });
    }
    assert.equal((await (await server().connect(user)).publish('org.own.a', 1)).code, 'forbidden');
    await assert.rejects(server().connect(refresh), /not an access token/);
  });

  test('an API key publishes under its name, within its grants', async () => {
    const reader = await server().connect('plain-key');
    await reader.subscribe('mail.out');
    const mailer = await server().connect('Bearer bound-key');
    assert.equal((await mailer.publish('other', 1)).code, 'forbidden');
    assert.equal((await mailer.subscribe('mail.out')).code, 'forbidden');
    await mailer.publish('mail.out', 1);
    assert.deepEqual((await reader.message()).sender, { type: 'service', id: 'mailer' });
  });

  test('readers of announcements do not see one another', async () => {
    const socket = await server().connect(await token({ sub: 'reader' }));
    assert.equal((await socket.subscribe('system.news')).type, 'subscribed');
    assert.deepEqual((await server().http('GET', '/v1/topics/system.news/presence')).json.members, []);
  });

  test('a session’s owner can stop an answer, and someone it is shared with cannot', async () => {
    await server().publish('chat.session.stop', { stream_id: 's' }, { type: 'stream.start' });
    const codes = [];
    for (const claims of [{ shared_sessions: ['stop'] }, { sessions: ['stop'] }]) {
      const as = await token({ sub: 'stopper', ...claims });
      const { json } = await server().http('DELETE', '/v1/topics/chat.session.stop/streams/s', { token: as });
      codes.push(json.code ?? json.status);
    }
    assert.deepEqual(codes, ['forbidden', 'cancelled']);
  });
});
