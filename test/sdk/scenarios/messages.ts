import assert from 'node:assert/strict';
import { topicSegment } from '../../../core/topic.ts';
import { range } from '../world.ts';

export const scenarios = {
  async 'delivers an envelope with its own type'({ open, topic }) {
    const client = await open();
    const reader = await client.subscribe(topic);
    const data = { text: ' é\r\n\ndata: 😀\u2028', half: '\ud83d', nothing: null };
    const receipt = await client.call('publish', { topic, type: 'note', data, ttl: 60 });
    await reader.until(({ message }) => message.length);
    const { sender, ...envelope } = reader.message[0];
    assert.deepEqual(envelope, { ...receipt, topic, type: 'note', data, ttl: 60 });
    assert.equal(sender.type, 'service');
  },

  async 'publishes in order and reads history with no connection'({ open, topic }) {
    const client = await open();
    await client.call('publish_all', { topic, values: [null, ...range(9)] });
    const { messages, has_more } = await client.call('history', { topic, limit: 9 });
    assert.deepEqual([messages.map(({ data }) => data), has_more, client.state], [range(9), true, []]);
  },

  async 'iterates over a replay'({ open, topic, publish }) {
    await publish(topic, 1, 2, 3);
    assert.deepEqual(await (await open()).call('take', { topic, since: 0, count: 2 }), [1, 2]);
  },

  async 'another client resumes from a checkpoint'({ open, topic, publish }) {
    await publish(topic, 1);
    const resume = await (await (await open()).subscribe(topic)).checkpoint();
    await publish(topic, 2);
    assert.deepEqual((await (await open()).subscribe(topic, { resume })).data, [2]);
  },

  async 'overlapping subscriptions each get their own replay, and no repeats'({ open, topic, publish }) {
    const client = await open();
    const name = `${topic}.a`;
    await publish(name, 0);
    const first = await client.subscribe(name);
    const publishing = publish(name, ...range(40, 1));
    const second = await client.subscribe(name, { since: 0 });
    const wildcard = await client.subscribe(`${topic}.**`, { since: 0 });
    await publishing;
    await second.until(({ data }) => data.includes(40));
    await second.unsubscribe();
    await publish(name, 41);
    for (const reader of [first, wildcard]) await reader.until(({ data }) => data.includes(41));
    assert.deepEqual([first.data, second.data, wildcard.data], [range(41, 1), range(41), range(42)]);
  },

  async 'subscriptions to one topic keep their own filters'({ open, topic }) {
    const client = await open();
    const byType = await client.subscribe(topic, { filter: { types: ['a'] } });
    const byData = await client.subscribe(topic, { filter: { data: { 'job.done': true } } });
    const sent = [
      ['a', false],
      ['b', true],
      ['b', 1],
      ['a', true],
    ];
    for (const [type, done] of sent) await client.call('publish', { topic, type, data: { job: { done } } });
    for (const reader of [byType, byData]) await reader.until(({ message }) => message.at(-1)?.offset === 4);
    assert.deepEqual(
      [byType, byData].map(({ message }) => message.map(({ offset }) => offset)),
      [
        [1, 4],
        [2, 4],
      ],
    );
  },

  async 'a refusal names its cause and costs nothing else'({ open, topic, publish, tokenFor }) {
    const client = await open({ tokens: [await tokenFor('ada')] });
    const reader = await client.subscribe(topic);
    await assert.rejects(client.subscribe('user.grace.alerts'), { code: 'forbidden' });
    await assert.rejects(client.subscribe('not a topic'), { code: 'invalid_topic' });
    await assert.rejects(client.call('publish', { topic: 'system.news', data: 1 }), { code: 'forbidden' });
    await publish(topic, 'fine');
    await reader.until(({ data }) => data.length);
  },

  async 'a message that is too large fails alone'({ open, topic, history }) {
    const client = await open();
    await client.subscribe(topic);
    // Read and refused; skipped unread; and answered with a close.
    const sizes = [300_000, 2_000_000, 12_000_000];
    for (const sizeBytes of sizes) {
      const [large, small] = await Promise.allSettled(
        ['x'.repeat(sizeBytes), sizeBytes].map((data) => client.call('publish', { topic, data })),
      );
      assert.deepEqual([large.reason?.code, small.status], ['message_too_large', 'fulfilled']);
    }
    assert.deepEqual(await history(topic), sizes);
  },

  async 'a batch is sent on commit, and not on a rollback or an exception'({ open, topic, history }) {
    const client = await open();
    const batch = (outcome, topics = [topic, topic]) =>
      client.call('batch', {
        outcome,
        messages: topics.map((name, index) => ({ topic: name, data: outcome + index })),
      });
    await batch('rollback');
    await assert.rejects(batch('throw'), { code: 'internal' });
    await batch('commit');
    await assert.rejects(batch('partly', ['not a topic', topic]), { code: 'invalid_topic' });
    assert.deepEqual(await history(topic), ['commit0', 'commit1', 'partly1']);
  },

  async 'turns ids into segments as the server does'({ open }) {
    const client = await open();
    for (const id of ['ada', 'auth0|123', 'a.b+c@example.com', '*', '--x', 'a\n', 'é😀???>>>', '']) {
      assert.equal(await client.call('topic_segment', { id }), topicSegment(id));
    }
  },
};
