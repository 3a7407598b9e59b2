import assert from 'node:assert/strict';

const showing = (wanted) => (reader) =>
  reader.presence
    .at(-1)
    ?.map(({ user_id, status }) => `${user_id}:${status}`)
    .sort()
    .join() === wanted;

export const scenarios = {
  async 'keeps the member list as people join, change and leave'({ open, topic, tokenFor }) {
    const reader = await (await open({ tokens: [await tokenFor('ada')] })).subscribe(topic);
    await reader.until(showing('ada:online'));
    const grace = await open({ tokens: [await tokenFor('grace')] });
    const visit = await grace.subscribe(topic);
    await grace.call('publish', { topic, type: 'presence.update', data: { status: 'typing' } });
    for (const each of [reader, visit]) await each.until(showing('ada:online,grace:typing'));
    assert.equal((await grace.call('presence', { topic })).count, 2);
    await visit.unsubscribe();
    await reader.until(showing('ada:online'));
    assert.deepEqual(reader.message, []);
  },

  async 'a filter hides messages, and not members'({ open, topic, tokenFor }) {
    const client = await open({ tokens: [await tokenFor('ada')] });
    const reader = await client.subscribe(topic, { filter: { types: ['note'] } });
    await (await open({ tokens: [await tokenFor('grace')] })).subscribe(topic);
    await reader.until(showing('ada:online,grace:online'));
  },

  async 'restores its own status after a reconnect'({ open, topic, link, tokenFor }) {
    const client = await open({ tokens: [await tokenFor('ada')] });
    const reader = await client.subscribe(topic);
    await client.call('update_presence', { topic, update: { status: 'busy', color: 'red' } });
    await client.call('update_presence', { topic, update: { metadata: { line: 3 } } });
    await reader.until(showing('ada:busy'));
    const [before] = reader.presence.at(-1);
    link.cut();
    await reader.until(({ presence }) =>
      presence.at(-1).every(({ client_id }) => client_id !== before.client_id),
    );
    await reader.until(showing('ada:busy'));
    assert.deepEqual(reader.presence.at(-1)[0].metadata, { color: 'red', line: 3 });
  },

  async 'is one member for as long as any of its subscriptions joins'({ open, topic, tokenFor }) {
    const client = await open({ tokens: [await tokenFor('ada')] });
    const watcher = await client.subscribe(topic, { presence: false });
    await watcher.until(showing(''));
    const [first, second] = [await client.subscribe(topic), await client.subscribe(topic)];
    await second.until(showing('ada:online'));
    await first.unsubscribe();
    await watcher.until(showing('ada:online'));
    await second.unsubscribe();
    await watcher.until(showing(''));
  },
};
