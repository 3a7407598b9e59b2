import assert from 'node:assert/strict';

export const scenarios = {
  async 'follows a run to its end, or cancels it'({ open, topic, tokenFor }) {
    const client = await open({ tokens: [await tokenFor('ada')] });
    const whole = await client.call('run', { topic, input: 'Hello' });
    assert.deepEqual(
      [whole.status, whole.text, whole.metadata.agent_id],
      ['completed', 'So far, so good', 'bot'],
    );
    const stopped = await client.call('run', { topic, input: 'stall', cancel_at: 'So far' });
    assert.deepEqual([stopped.status, stopped.text], ['cancelled', 'So far']);
  },

  async 'counts what a reader has not read'({ open, topic, server, tokenFor }) {
    const client = await open({ tokens: [await tokenFor('ada')] });
    const first = await server.publish(topic, 1);
    await server.publish(topic, 2);
    await server.publish(topic, 3, { type: 'mention' });
    assert.equal((await client.call('mark_read', { topic, message_id: first.id })).unread, 2);
    const asked = { topics: [topic], types: ['mention'], reader: 'ada' };
    const [marker] = await (await open()).call('read_markers', asked);
    assert.deepEqual([marker.message_id, marker.unread], [first.id, 1]);
    assert.equal((await client.call('mark_read', { topic })).unread, 0);
  },

  async 'a committed resource event reaches an event-bus reader'({ open, topic, server, tokenFor }) {
    const user_id = `auth0|${topic}`;
    const reader = await server.sse('/api/v1/user/me/events?channels=chats', await tokenFor(user_id));
    const change = { resource: 'chat', action: 'created', data: { id: 7 } };
    const channels = ['chats', 'messages'];
    await (await open()).call('resource_event', { user_id, ...change, channels });
    const { headers, body } = await reader.next('chat:created');
    assert.deepEqual([headers.event, body], ['chat:created', { ...change, metadata: { channels } }]);
  },

  async "a space's persisted message replaces its streaming entry, in either order"({
    open,
    topic,
    produce,
    server,
  }) {
    const client = await open();
    const reader = await client.subscribe(topic);
    const persist = (streamId) =>
      server.publish(
        topic,
        { data: { id: `m-${streamId}`, streamId, content: 'Hello' } },
        { type: 'smartSpace.message' },
      );
    await produce('the-run').send('stream.start');
    await produce('the-run').send('message.complete', { content: '' });
    await produce('a').tokens('Hel');
    await persist('b');
    await produce('b').tokens('Hel');
    await produce('c').tokens('St', 'ill');
    await persist('a');
    await produce('a').tokens('lo');
    await reader.until(({ data }) => data.at(-1)?.content === 'lo');
    const fromSse = {
      type: 'tool-input-delta',
      streamId: 'd',
      toolName: 'send_message',
      data: { textDelta: 'Hi' },
    };
    const forged = {
      type: 'smartSpace.message',
      messageId: 'c',
      content: 'No',
      sender: { type: 'user', id: 'eve' },
    };
    assert.deepEqual(await client.call('space_entries', { events: [...reader.message, fromSse, forged] }), [
      ['a', 'persisted', 'Hello'],
      ['b', 'persisted', 'Hello'],
      ['c', 'streaming', 'Still'],
      ['d', 'streaming', 'Hi'],
    ]);
  },
};
