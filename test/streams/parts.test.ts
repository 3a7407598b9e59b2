import assert from 'node:assert/strict';
import { describe, test } from 'node:test';
import { reduceStream, type Stream } from '../../clients/js/src/subscription/stream.ts';
import { envelopeOf } from '../../core/envelope.ts';
import { jsonBytes, NO_TTL } from '../../core/message.ts';
import { StreamLog, WHOLE_STREAM } from '../../core/streams/stream-log.ts';
import { eventually } from '../support/inbox.ts';
import { forSeeds, type Random } from '../support/random.ts';
import { needsRedis, TestRedis } from '../support/redis.ts';
import { type Clients, onEveryShape, startTestServer } from '../support/server.ts';
import { CHAT_ENDING, chatChunk, chatTokens, DONE, lines, sse } from './support/bodies.ts';
import { decodeChunks } from './support/decode.ts';
import { newChat, Pipe, stateOf } from './support/pipe.ts';
import { numberedTokens } from './support/transcript.ts';
import { agUiEvents, aiSdkChunks } from './support/ui-streams.ts';

const line = (type: string, data = {}) => ({ type, data });
const RUN = { threadId: 't', runId: 'r' };

async function historyOf(server: Clients, topic: string): Promise<any[]> {
  return (await server.http('GET', `/v1/topics/${topic}/history?limit=1000`)).json.messages;
}

function reduced(messages: any[], from?: Stream): Stream {
  const envelopes = messages.map((message) => ({ ...message, type: message.message_type ?? message.type }));
  return envelopes.reduce((stream, message) => reduceStream(stream, message) ?? stream, from);
}

/** A reader on `to` has a prefix live, and the rest by resuming. The snapshot must say what it has built. */
async function checkResume(random: Random, from: Clients, to: Clients): Promise<void> {
  const { topic } = await newChat();
  const reader = await to.connect();
  await reader.subscribe(topic, { presence: false });
  const body = random.chance(0.5) ? sse(...aiSdkChunks(random, 7)) + DONE : sse(...agUiEvents(random));
  assert.equal((await new Pipe(from, topic).end(body)).status, 'completed');
  await reader.message('message.complete');
  const live = reader.messages;
  const seen = live.slice(0, 1 + random.below(live.length));
  const { epoch, offset } = seen.at(-1);
  const { history } = await (await to.connect()).subscribe(topic, { resume: { [topic]: { epoch, offset } } });
  const stream = reduced([...seen, ...history]);
  const snapshot = await stateOf(to, topic);
  assert.deepEqual(stream, reduced(live));
  assert.deepEqual(stream.parts, snapshot.parts);
  assert.deepEqual([stream.content, live.at(-1).data.content], [snapshot.content, snapshot.content]);
}

onEveryShape(
  {},
  (server) => {
    async function piped(body: string, query = 'id=s', topic?: string) {
      topic ??= (await newChat()).topic;
      const outcome = await new Pipe(server(), topic, query).end(body);
      const messages = await historyOf(server(), topic);
      return {
        topic,
        outcome,
        messages,
        stream: reduced(messages),
        snapshot: await stateOf(server(), topic),
      };
    }

    test('a call has its place between two texts, which are shown apart and joined exactly', async () => {
      const call = { index: 0, id: 'c', function: { name: 'weather', arguments: '{"n":9007199254740993}' } };
      const body =
        chatTokens('Let me ', 'check.') + sse(chatChunk({ tool_calls: [call] })) + chatTokens('## Forecast');
      const { topic, stream, snapshot } = await piped(body + CHAT_ENDING);
      assert.deepEqual(
        snapshot.parts.map(({ type, text, name }: any) => [type, text ?? name]),
        [
          ['text', 'Let me check.'],
          ['tool', 'weather'],
          ['text', '## Forecast'],
        ],
      );
      assert.deepEqual(stream.parts, snapshot.parts);
      assert.deepEqual(
        [stream.text, snapshot.content],
        ['Let me check.\n\n## Forecast', 'Let me check.## Forecast'],
      );
      const { text } = await server().http('GET', `/v1/topics/${topic}/streams/s`);
      assert.equal(text.match(/"arguments":\{"n":9007199254740993\}/g)?.length, 2);
    });

    test('the SDK builds the parts of the snapshot, live or resumed anywhere', () =>
      forSeeds(12, (random) => checkResume(random, server(), server())));

    test('the deltas of a part merge, whatever its provider repeats on each', async () => {
      const providerMetadata = { openai: { itemId: 'rs_1' } };
      const tokens = numberedTokens(500);
      const { messages, stream } = await piped(
        sse(
          { type: 'reasoning-start', id: 'r' },
          ...tokens.map((delta) => ({ type: 'reasoning-delta', id: 'r', delta, providerMetadata })),
          { type: 'tool-input-start', toolCallId: 'p', toolName: 'run', providerExecuted: true },
          ...tokens.map((inputTextDelta) => ({ type: 'tool-input-delta', toolCallId: 'p', inputTextDelta })),
        ) + DONE,
      );
      assert.ok(messages.length < 10, `${messages.length} messages`);
      assert.partialDeepStrictEqual(stream.parts, [
        { text: tokens.join(''), details: providerMetadata },
        { input: tokens.join(''), provider_executed: true },
      ]);
      assert.deepEqual([stream.toolCalls, messages.filter(({ type }) => type.startsWith('tool.'))], [[], []]);
    });

    test('a file is stored once, though it is served in two shapes', async () => {
      const url = `data:image/png;base64,${'A'.repeat(1_000_000)}`;
      const { messages, snapshot } = await piped(
        sse({ type: 'start' }, { type: 'file', url, mediaType: 'image/png' }) + DONE,
      );
      assert.equal(snapshot.parts[0].url, url);
      assert.ok(JSON.stringify(messages).length < url.length * 1.01);
    });

    test('a withdrawn step takes its text and its calls with it', async () => {
      const { messages, stream, snapshot } = await piped(
        lines(
          line('part.add', { part: { type: 'text', text: 'Kept.' } }),
          line('step.start'),
          line('token', { content: 'Wrong'.repeat(500) }),
          line('tool.call', { call_id: 'c', name: 'f' }),
          line('step.reset'),
          line('token', { content: 'Right.' }),
        ),
      );
      assert.deepEqual([stream.text, stream.toolCalls, snapshot.tool_calls], ['Kept.\n\nRight.', [], []]);
      assert.deepEqual([snapshot.content, messages.at(-1).data.content], ['Kept.Right.', 'Kept.Right.']);
    });

    test('a pipe continues a message when asked to, and otherwise replaces it', async () => {
      const ending = line('message.complete', { usage: { total_tokens: 2, cache: { read: 1 } } });
      const say = (content: string) => lines(line('token', { content }), ending);
      const { topic } = await piped(
        lines(line('tool.call', { call_id: 'c', name: 'f' })) + say('One.'),
        'id=s&continue=true',
      );
      await piped(
        lines(line('tool.result', { call_id: 'c', result: 1 })) + say('Two.'),
        'id=s&continue=true',
        topic,
      );
      const { stream, snapshot } = await piped(say('Three.'), 'id=s&continue=true', topic);
      assert.deepEqual([stream.text, snapshot.content], ['One.\n\nTwo.\n\nThree.', 'One.Two.Three.']);
      assert.deepEqual(snapshot.usage, { total_tokens: 6, cache: { read: 3 } });
      assert.deepEqual(snapshot.tool_calls, [{ call_id: 'c', name: 'f', arguments: {}, result: 1 }]);
      assert.equal((await piped(say('Anew.'), 'id=s', topic)).stream.text, 'Anew.');
    });

    test('a message that awaits an approval is replaced when the pipe says so', async () => {
      const part = { type: 'tool', id: 'c', name: 'f', arguments: {}, approval: { id: 'a' } };
      const { topic } = await piped(lines(line('part.add', { part })));
      assert.equal((await piped('Anew.', 'id=s&continue=false', topic)).snapshot.parts.length, 1);
    });

    test('a published part needs a type, and any other content harms no reader', async () => {
      const { topic } = await newChat();
      const publish = (type: string, data: object) =>
        server().http('POST', `/v1/topics/${topic}/messages`, {
          body: { type, data: { stream_id: 's', ...data } },
        });
      for (const part of [undefined, 'text', { type: 1 }])
        assert.match((await publish('part.add', { part })).text, /data\.part\.type/);
      const odd = { toString: 1 };
      for (const type of ['text', 'reasoning', 'tool', 'source', 'file', 'data', 'metadata', 'toString']) {
        const part = {
          type,
          id: odd,
          name: odd,
          text: odd,
          input: odd,
          step: odd,
          approval: odd,
          citations: odd,
        };
        await publish('part.update', { part, origin: odd });
        await publish('stream.relay', {
          origin: { format: 'ag-ui', event: { type: odd }, moved: { a: odd } },
        });
      }
      await publish('message.complete', {});
      assert.equal((await stateOf(server(), topic)).parts.length, 8);
      assert.equal(reduced(await historyOf(server(), topic)).parts.length, 8);
      for (const protocol of ['ai-sdk', 'ag-ui'])
        assert.match(
          (await server().http('GET', `/v1/${protocol}/${topic}/stream?id=s`)).text,
          /"finish"|RUN_FINISHED/,
        );
    });
  },
  [0],
);

test('parts cross hosts, and a message is continued through another', needsRedis, async (t) => {
  const redis = await TestRedis.start();
  const [one, two] = await Promise.all([0, 1].map(() => startTestServer({ redisUrl: redis.url })));
  t.after(async () => {
    await Promise.all([one.close(), two.close()]);
    await redis.stop();
  });
  for (const host of [one, two])
    await eventually(async () => (await host.http('GET', '/readyz')).status === 200);
  await forSeeds(4, (random) => checkResume(random, one, two));
  const { topic } = await newChat();
  await new Pipe(one, topic).end('One.');
  await new Pipe(two, topic, 'id=s&continue=true').end('Two.');
  assert.equal(reduced(await historyOf(one, topic)).text, 'One.\n\nTwo.');
});

test('the deltas of many parts that alternate take little more room than their text', () => {
  const log = new StreamLog('t', '00000000', 's');
  const sent = Array.from({ length: 5000 }, (_, index) => ({
    content: 'word',
    index,
    part_id: `p${index % 20}`,
  }));
  for (const data of sent) {
    const stamp = { epoch: '00000000', offset: data.index + 1, timestamp: 0 };
    log.append({ topic: 't', type: 'token', data: jsonBytes(data), sender: '{}', ttl: NO_TTL }, stamp);
  }
  assert.ok(log.sizeBytes < sent.length * 20, `${log.sizeBytes} bytes`);
  assert.deepEqual(
    [...log.pieces(WHOLE_STREAM)].map((piece) => envelopeOf(piece.build()).data),
    sent,
  );
});

test('the reducer goes on from a stream that has only its texts', () => {
  const seeded: any = {
    id: 's',
    topic: 't',
    status: 'streaming',
    text: 'Hel',
    reasoning: 'Hm',
    toolCalls: [],
  };
  const { text, reasoning } = reduced([line('token', { stream_id: 's', content: 'lo' })], seeded);
  assert.deepEqual([text, reasoning], ['Hello', 'Hm']);
});

describe('the state of an AG-UI run', () => {
  const run = (snapshot: object, ...patches: object[][]) =>
    sse(
      { type: 'RUN_STARTED', ...RUN },
      { type: 'STATE_SNAPSHOT', snapshot },
      ...patches.map((delta) => ({ type: 'STATE_DELTA', delta })),
      { type: 'RUN_FINISHED', ...RUN },
    );

  test('takes space linear in its patches', () => {
    const patches = Array.from({ length: 1000 }, (_, value) => [{ op: 'replace', path: '/n', value }]);
    const { parts } = decodeChunks([Buffer.from(run({ n: 0, text: 'x'.repeat(100_000) }, ...patches))]);
    assert.equal(parts.at(-1).data.n, 999);
    assert.ok(parts.length < 10, `${parts.length} copies`);
  });

  test('is given up on when patches double it without end, or reach for a prototype', () => {
    const doubling = Array.from({ length: 60 }, (_, at) => ({ op: 'copy', from: '/a', path: `/a/${at}` }));
    for (const patch of [doubling, [{ op: 'add', path: '/__proto__/polluted', value: 1 }]]) {
      const { parts, ending } = decodeChunks([Buffer.from(run({ a: { text: 'x'.repeat(1000) } }, patch))]);
      assert.deepEqual([parts.at(-1).type, ending.type], ['opaque', 'message.complete']);
    }
    assert.equal('polluted' in {}, false);
  });
});
