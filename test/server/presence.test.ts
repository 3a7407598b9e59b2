import assert from 'node:assert/strict';
import { test } from 'node:test';
import { onEveryShape, token } from '../support/server.ts';

const ada = await token({ sub: 'ada', org_id: 'acme', name: 'Ada', picture: 'https://app.example/ada.png' });
const bob = await token({ sub: 'bob', org_id: 'acme' });

onEveryShape({ presenceMaxMembers: 4 }, (server) => {
  const members = async (topic: string) =>
    (await server().http('GET', `/v1/topics/${topic}/presence`)).json.members;
  async function join(as: string, topics: string | string[], options?: object) {
    const client = await server().connect(as);
    await client.subscribe(topics, options);
    return client;
  }

  test('others hear of a join, an update and a leave, none of which enters history', async () => {
    const first = await join(bob, 'org.acme.room');
    const second = await join(ada, 'org.acme.room');
    assert.deepEqual(
      (await second.next('presence.snapshot')).members.map(({ user_id }: any) => user_id),
      ['bob', 'ada'],
    );
    const joined = await first.message('presence.join');
    const { joined_at, last_seen, ...member } = joined.data;
    assert.deepEqual(member, {
      client_id: second.clientId,
      user_id: 'ada',
      name: 'Ada',
      avatar_url: 'https://app.example/ada.png',
      status: 'online',
    });
    assert.deepEqual([joined_at === last_seen, 'offset' in joined], [true, false]);

    second.send({
      type: 'presence.update',
      data: { status: 'typing', cursor: 3, user_id: 'bob', metadata: { color: 'red' } },
    });
    const { data } = await first.message('presence.update');
    assert.deepEqual(
      [data.user_id, data.status, data.metadata.cursor, data.metadata.color],
      ['ada', 'typing', 3, 'red'],
    );
    assert.deepEqual((await members('org.acme.room'))[1].metadata, data.metadata);

    await second.close();
    assert.equal((await first.message('presence.leave')).data.client_id, second.clientId);
    assert.ok(!second.frames.all.some(({ message_type }) => message_type === 'presence.join'));
    assert.deepEqual((await server().http('GET', '/v1/topics/org.acme.room/history')).json.messages, []);
  });

  test('one user, two tabs; one closes: the user is still a member', async () => {
    const [stays, closes] = [await join(ada, 'org.acme.tabs'), await join(ada, 'org.acme.tabs')];
    await closes.close();
    await stays.message('presence.leave');
    assert.deepEqual(
      (await members('org.acme.tabs')).map(({ client_id }: any) => client_id),
      [stays.clientId],
    );
  });

  test('wildcards, presence: false and system topics watch without joining', async () => {
    const watchers = [await join(bob, 'org.*.quiet'), await join(bob, 'org.acme.quiet', { presence: false })];
    await (await server().sse('topics=org.acme.quiet&presence=false', bob)).next('subscribed');
    await join(ada, ['org.acme.quiet', 'system.news']);
    for (const watcher of watchers)
      assert.equal((await watcher.message('presence.join')).data.user_id, 'ada');
    assert.deepEqual([(await members('org.acme.quiet')).length, await members('system.news')], [1, []]);
  });

  test('an update goes to one topic if it names one, as a frame, a publish or over REST', async () => {
    const client = await join(ada, ['org.acme.left', 'org.acme.right']);
    const statuses = async () => [
      (await members('org.acme.left'))[0].status,
      (await members('org.acme.right'))[0].status,
    ];
    await client.request({ type: 'presence.update', data: { status: 'idle' } });
    await client.request({ type: 'presence.update', topic: 'org.acme.left', data: { status: 'typing' } });
    assert.deepEqual(await statuses(), ['typing', 'idle']);
    await client.publish('org.acme.left', { status: 'away' }, { message_type: 'presence.update' });
    const overRest = (as: string) =>
      server().http('POST', '/v1/topics/org.acme.right/messages', {
        token: as,
        body: { type: 'presence.update', data: { status: 'back' } },
      });
    assert.deepEqual([(await overRest(bob)).status, (await overRest(ada)).status], [403, 200]);
    assert.deepEqual(await statuses(), ['away', 'back']);
    assert.equal(
      (await client.request({ type: 'presence.update', topic: 'org.acme.other', data: {} })).code,
      'forbidden',
    );
    assert.equal(
      (await client.request({ type: 'presence.update', data: { note: 'x'.repeat(5000) } })).code,
      'message_too_large',
    );
  });

  test('a crowd reports counts, and a snapshot once it has thinned', async () => {
    const first = await join(ada, 'org.acme.crowd');
    await first.next('presence.snapshot');
    const others = [];
    for (let count = 0; count < 9; count++) others.push(await join(bob, 'org.acme.crowd'));
    const { members: listed, count } = await others[8].next('presence.snapshot');
    assert.deepEqual([listed, count], [[], 10]);
    await first.frames.take(
      ({ message_type, data }) => message_type === 'presence.count' && data.count === 10,
    );
    assert.equal(first.frames.all.filter(({ message_type }) => message_type === 'presence.join').length, 3);
    await Promise.all(others.slice(3).map((other) => other.close()));
    assert.equal((await first.next('presence.snapshot')).members.length, 4);
  });
});
