import assert from 'node:assert/strict';
import { after, before, describe, test } from 'node:test';
import { Redis } from 'ioredis';
import { Hosts, reader } from '../bridge/hosts.ts';
import { fetchBlocks } from '../dialects/support/readers.ts';
import { eventually } from '../support/inbox.ts';
import { TcpProxy } from '../support/proxy.ts';
import { needsRedis, TestRedis } from '../support/redis.ts';
import { type TestServer, token } from '../support/server.ts';
import type { SocketClient } from '../support/socket-client.ts';

const OPTIONS = { maxMessageBytes: 1000, streamMaxOpenPerTopic: 2 };
const DEEP = JSON.parse('['.repeat(90) + ']'.repeat(90));

const native = (type: string, content?: string, fields = {}) => ({
  type,
  stream_id: 's',
  content,
  ...fields,
});
const chunk = (text: string, done = false) => ({
  type: 'ai_chat_chunk',
  jobId: 'job',
  result: { streamId: 's', text, done },
});

describe('a stream that enters through ingress', { ...needsRedis, concurrency: true }, () => {
  let redis: TestRedis;
  let publisher: Redis;
  let hosts: Hosts;
  let host: TestServer;
  let count = 0;
  before(async () => {
    publisher = new Redis((redis = await TestRedis.start()).url);
    hosts = new Hosts(undefined, { ...OPTIONS, redisIngressUrl: redis.url });
    host = await hosts.start({ redisIngress: 'event-channels,spaces', dialects: 'event-channels' });
  });
  after(async () => {
    await hosts[Symbol.asyncDispose]();
    publisher.disconnect();
    await redis.stop();
  });

  /** In one write, so that they enter as one batch. */
  const publish = (channel: string, ...payloads: unknown[]) =>
    publisher
      .pipeline(
        payloads.map((each) => ['publish', channel, typeof each === 'string' ? each : JSON.stringify(each)]),
      )
      .exec();

  /** The endings that a native reader has got, once all that was published has entered. */
  async function endings(watcher: SocketClient, channel: string): Promise<string[]> {
    // The second is behind whatever the first's batch sent again.
    for (const type of ['last', 'very-last'])
      await publish(channel, { type }).then(() => watcher.message(type));
    return watcher.messages
      .filter(({ message_type: type }) => /^(message\.complete|stream\.error)$/.test(type))
      .map(({ data }) => data.code ?? 'completed');
  }

  async function scene() {
    const user = `u${++count}`;
    const channel = `user:${user}`;
    return { user, channel, watcher: await reader(host, `user.${user}.channel`) };
  }

  const cases: Record<string, [unknown[], string[]]> = {
    'an oversized chunk': [[chunk('a'), chunk('x'.repeat(2000)), chunk('c', true)], ['message_too_large']],
    'a chunk that is too large only when folded': [
      [chunk('x'.repeat(850)), chunk('c', true)],
      ['message_too_large'],
    ],
    'a first chunk that is invalid': [
      [JSON.stringify(chunk('?')).replace('?', '\n'), chunk('c', true)],
      ['invalid_json'],
    ],
    'a token that is too deep': [
      [native('token', 'a', { DEEP }), native('message.complete')],
      ['invalid_message'],
    ],
    'text that is no JSON': [
      [native('token', 'a'), chunk('a'), '{"type":"tok', native('message.complete'), chunk('c', true)],
      ['invalid_json', 'invalid_json'],
    ],
    'only refusals of what is in no stream': [
      [
        'no JSON',
        chunk('a'),
        { type: 'other', DEEP },
        { type: 'other', text: 'x'.repeat(2000) },
        chunk('c', true),
      ],
      ['completed'],
    ],
  };
  for (const [name, [payloads, expected]] of Object.entries(cases)) {
    test(`with ${name}: ${expected}`, async () => {
      const { channel, watcher } = await scene();
      await publish(channel, ...payloads);
      assert.deepEqual(await endings(watcher, channel), expected);
    });
  }

  test("fails for a dialect's readers in the dialect's own words", async (t) => {
    const { user, channel } = await scene();
    const live = await fetchBlocks(t, `${host.url}/api/events?token=${await token({ sub: user })}`);
    await publish(channel, chunk('a'), chunk('x'.repeat(2000)), chunk('c', true), { type: 'last' });
    await live.blocks.take(({ text }) => text.includes('"last"'));
    const events = live.blocks.all.map(({ data }) => data).filter((data) => data?.jobId);
    assert.deepEqual(
      events.map(({ type, jobId }) => `${type} ${jobId}`),
      ['ai_chat_chunk job', 'generation_failed job'],
    );
  });

  test('fails with an oversized piece of a tool call', async () => {
    const watcher = await reader(host, 'space.s1');
    const call = (type: string, data = {}) => ({ type, runId: 'r', streamId: 's', toolName: 'search', data });
    const piece = call('tool-input-delta', { inputTextDelta: 'x'.repeat(2000) });
    await publish('smartspace:s1', call('tool-call.start'), piece, call('tool-call.complete'));
    assert.deepEqual(await endings(watcher, 'smartspace:s1'), ['message_too_large']);
  });

  const opening = (id: string) => native('stream.start', undefined, { stream_id: id });

  test('fails if it met the limit of open streams in one batch with its ending', async () => {
    const { channel, watcher } = await scene();
    await publish(channel, opening('x'), opening('y'), native('token', 'a'), native('message.complete'));
    assert.deepEqual(await endings(watcher, channel), ['stream_limit']);
  });

  test('does not begin in the middle if its first chunk entered by itself', async () => {
    const { channel, watcher } = await scene();
    await publish(channel, opening('x'), opening('y'), chunk('a'));
    await watcher.message('ai_chat_chunk');
    await publish(
      channel,
      native('message.complete', undefined, { stream_id: 'x' }),
      chunk('b'),
      chunk('c', true),
    );
    assert.deepEqual(await endings(watcher, channel), ['stream_limit', 'completed']);
    const chunks = watcher.messages.filter(({ message_type: type }) => type === 'ai_chat_chunk');
    assert.deepEqual(
      chunks.map(({ data }) => data.result.text),
      ['a', 'b', 'c'],
    );
  });

  const breaks = {
    "the only listener's link drops": ['unavailable', 'completed'],
    'the only listener is replaced': ['unavailable', 'completed'],
    "one of two listeners' links drops": ['completed', 'completed'],
  };
  for (const [name, expected] of Object.entries(breaks)) {
    test(`when ${name}, with no index and with one: ${expected}`, async (t) => {
      const channel = `break${++count}`;
      const proxy = await TcpProxy.start(redis.port);
      t.after(() => proxy.close());
      await using fleet = new Hosts(redis.url);
      const ingress = { redisIngress: `${channel}=t`, redisIngressUrl: `redis://127.0.0.1:${proxy.port}` };
      const listener = await fleet.start(ingress);
      const watcher = await reader(
        await fleet.start(name.includes('two') ? { redisIngress: `${channel}=t` } : {}),
        't',
      );
      const counted = (index: number) => native('token', `${index}`, { stream_id: 'counted', index });
      await publish(channel, native('token', 'a'), counted(0));
      await watcher.frames.until(() => watcher.messages.length === 2);

      const marks = publisher.duplicate();
      t.after(() => marks.disconnect());
      await marks.psubscribe(`${fleet.prefix}:ingres[s]`);
      let isBack = false;
      marks.on('pmessage', () => (isBack = true));
      if (name.includes('replaced')) await listener.close().then(() => fleet.start(ingress));
      else proxy.cut();
      await eventually(() => isBack);
      const ending = (id: string) => native('message.complete', undefined, { stream_id: id });
      await publish(channel, native('token', 'c'), counted(1), ending('s'), ending('counted'));
      assert.deepEqual(await endings(watcher, channel), expected);
    });
  }
});
