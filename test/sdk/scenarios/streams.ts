import assert from 'node:assert/strict';
import { range } from '../world.ts';

const latest = (reader, id = 'a') => reader.stream.findLast((stream) => stream.id === id);
const reads = (text, id?) => (reader) => latest(reader, id)?.text === text;
const words = (count, from?) => range(count, from).map((number) => `${number} `);

const said = (type, data = {}) => ({ type, data: { stream_id: 'a', ...data } });
const token = (content) => said('token', { content });
const statusOf = async (server, topic) =>
  (await server.http('GET', `/v1/topics/${topic}/streams/a`)).json.status;

export const scenarios = {
  async 'a stream fails if a refused message was overtaken, and order holds behind its ending'({
    open,
    topic,
    server,
    history,
  }) {
    const client = await open();
    await client.subscribe(topic);
    const messages = [
      token('a'),
      token('x'.repeat(300_000)),
      token('c'),
      said('message.complete'),
      { data: 'after' },
    ];
    const codes = await client.call('publish_at_once', { topic, messages });
    assert.deepEqual(codes, [null, 'message_too_large', null, 'stream_ended', null]);
    assert.deepEqual([await statusOf(server, topic), (await history(topic)).at(-1)], ['failed', 'after']);
  },

  async 'a message that was given up in a break fails its stream, unless it is published again'({
    open,
    topic,
    server,
    link,
  }) {
    const [leaves, repeats] = [`${topic}.leaves`, `${topic}.repeats`];
    const client = await open({ timeout_ms: 2500 });
    const publish = (name, ...messages) => client.call('publish_at_once', { topic: name, messages });
    await client.subscribe(topic);
    for (const name of [leaves, repeats]) await publish(name, token('a'));
    await link.whileRefused(() => Promise.all([leaves, repeats].map((name) => publish(name, token('b')))));
    assert.deepEqual(await publish(leaves, token('c'), said('message.complete')), [null, 'stream_ended']);
    assert.deepEqual(await publish(repeats, token('bc'), said('message.complete')), [null, null]);
    assert.deepEqual(
      [await statusOf(server, leaves), await statusOf(server, repeats)],
      ['failed', 'completed'],
    );
  },

  async 'assembles text, reasoning and tool calls, and withdraws a retried attempt'({
    open,
    topic,
    produce,
  }) {
    const reader = await (await open()).subscribe(topic);
    const answer = produce('a');
    await answer.send('stream.start', { metadata: { turn: 1 } });
    await answer.tokens('wrong');
    await answer.send('stream.reset');
    await answer.send('reasoning', { content: 'Hm' });
    await answer.tokens('Hi ', '\ud83d', '\ude00');
    await reader.until(reads('Hi 😀'));
    await answer.send('tool.start', { call_id: 'c', name: 'add' });
    await answer.send('tool.input', { call_id: 'c', content: '{"n":1}' });
    await answer.send('tool.call', { call_id: 'c', name: 'add', arguments: { n: 1 } });
    await answer.send('tool.result', { call_id: 'c', result: 2 });
    await answer.send('message.complete', { content: 'Hi 😀', finish_reason: 'stop' });
    await reader.until(() => latest(reader).status === 'completed');
    const { reasoning, tool_calls, finish_reason, metadata } = latest(reader);
    assert.deepEqual([reasoning, finish_reason, metadata], ['Hm', 'stop', { turn: 1 }]);
    const [{ id, name, input, arguments: given, result }] = tool_calls;
    assert.deepEqual([id, name, input, given, result], ['c', 'add', '{"n":1}', { n: 1 }, 2]);
  },

  async 'an answer is a list of parts, whose texts are shown apart'({ open, topic, produce }) {
    const reader = await (await open()).subscribe(topic);
    const answer = produce('a');
    const messages = [
      ['reasoning', { content: 'First', part_id: 'r1' }],
      ['reasoning', { content: 'Second', part_id: 'r2' }],
      ['part.update', { part: { type: 'reasoning', id: 'r1', signature: 's' } }],
      ['token', { content: 'The ', part_id: 'en' }],
      ['token', { content: 'Le ', part_id: 'fr' }],
      ['token', { content: 'cat. ', part_id: 'en' }],
      ['part.add', { part: { type: 'tool', id: 'p', name: 'search', provider_executed: true } }],
      ['part.input', { part_id: 'p', content: '{}' }],
      ['part.update', { part: { type: 'data', name: 'w', id: '1', data: 1 } }],
      ['token', { content: 'Found.' }],
      ['part.update', { part: { type: 'data', name: 'w', id: '1', data: 2 } }],
      ['step.start', {}],
      ['token', { content: 'Wrong 😀' }],
      ['tool.call', { call_id: 'c', name: 'f', arguments: {} }],
      ['step.reset', {}],
      ['token', { content: 'Right.' }],
      ['message.complete', { content: 'The Le cat. Found.Right.' }],
    ] as const;
    for (const [type, data] of messages) await answer.send(type, data);
    await reader.until(() => latest(reader)?.status === 'completed');
    const { text, reasoning, tool_calls, parts } = latest(reader);
    assert.deepEqual(
      [text, reasoning, tool_calls],
      ['The cat. Le \n\nFound.\n\nRight.', 'First\n\nSecond', []],
    );
    assert.deepEqual(parts, [
      { type: 'reasoning', step: 0, id: 'r1', text: 'First', signature: 's' },
      { type: 'reasoning', step: 0, id: 'r2', text: 'Second' },
      { type: 'text', step: 0, id: 'en', text: 'The cat. ' },
      { type: 'text', step: 0, id: 'fr', text: 'Le ' },
      { type: 'tool', step: 0, id: 'p', name: 'search', provider_executed: true, input: '{}' },
      { type: 'data', step: 0, id: '1', name: 'w', data: 2 },
      { type: 'text', step: 0, text: 'Found.' },
      { type: 'text', step: 1, text: 'Right.' },
    ]);
  },

  async 'interleaved answers keep their exact text through cuts and late subscriptions'({
    open,
    topic,
    link,
    produce,
  }) {
    const client = await open();
    const readers = [await client.subscribe(topic, { throttle_ms: 15 })];
    const [a, b] = [produce('a'), produce('b')];
    for (const round of range(4)) {
      const texts = words(30, round * 30);
      const producing = Promise.all([a.tokens(...texts), b.tokens(...texts)]);
      readers.push(await client.subscribe(topic, { throttle_ms: 15 }));
      if (round % 2) link.cut();
      await producing;
    }
    for (const reader of readers) {
      for (const id of ['a', 'b']) await reader.until(reads(words(120).join(''), id));
    }
  },

  async 'a reader stops an answer for everyone'({ open, topic, produce, tokenFor }) {
    const client = await open({ tokens: [await tokenFor('ada')] });
    const answer = produce('a');
    await answer.tokens('So ', 'far');
    const reader = await client.subscribe(topic);
    assert.equal((await client.call('cancel', { topic, id: 'a', reason: 'enough' })).status, 'cancelled');
    await reader.until(() => latest(reader).status === 'cancelled');
    assert.deepEqual([latest(reader).text, latest(reader).cancel_reason], ['So far', 'enough']);
    await assert.rejects(answer.tokens('more'), /stream_cancelled/);
  },

  async 'pipes text that looks like a protocol, and follows it before and after it ends'({ open, topic }) {
    const client = await open();
    const texts = ['data: ', '{"type":"token"}\n\n', 'é'];
    const early = client.call('follow', { topic, id: 'a' });
    assert.deepEqual(await client.call('pipe', { topic, id: 'a', texts }), {
      stream_id: 'a',
      status: 'completed',
    });
    for (const { text, status } of [await early, await client.call('follow', { topic, id: 'a' })]) {
      assert.deepEqual([text, status], [texts.join(''), 'completed']);
    }
  },

  async 'an answer whose ending was lost does not stay open'({ open, topic, link, produce, publish }) {
    const reader = await (await open()).subscribe(topic);
    const answer = produce('a');
    await answer.tokens('So far');
    await reader.until(reads('So far'));
    await link.whileDown(async () => {
      await answer.send('message.complete', { content: 'So far' });
      await publish(topic, ...range(101));
    });
    await reader.until(() => latest(reader).status === 'failed');
    assert.deepEqual([latest(reader).text, latest(reader).error.code], ['So far', 'unavailable']);
  },
};
