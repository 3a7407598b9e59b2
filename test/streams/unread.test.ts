import assert from 'node:assert/strict';
import { describe, test } from 'node:test';
import { StreamDecoder } from '../../formats/decoder.ts';
import { answerOf } from './support/answer.ts';
import { CHAT_ENDING, chatTokens, DONE, lines, sse } from './support/bodies.ts';
import { anthropicTurn, responsesTurn } from './support/turns.ts';

const NGINX = '<html>\r\n<head><title>502 Bad Gateway</title></head>\r\n<body></body></html>';

test('an error status fails the stream with the provider’s own code and message, whatever the body', () => {
  const bodies: [body: string, code: string, message: string][] = [
    ['{"error":{"code":"rate_limit","message":"No"}}', 'rate_limit', 'No'],
    ['[{"error":{"code":429,"status":"RESOURCE_EXHAUSTED","message":"No"}}]', 'RESOURCE_EXHAUSTED', 'No'],
    ['{"__type":"Throttling","Message":"No"}', 'Throttling', 'No'],
    ['{"detail":[{"msg":"No","input":"SECRET"}]}', 'provider_error', 'No'],
    ['event: error\ndata: {"error":"No"}\n\n', 'provider_error', 'No'],
    ['No\n', 'provider_error', 'No'],
    ...['', NGINX, chatTokens('a') + CHAT_ENDING].map((body): any => [
      body,
      'provider_error',
      'The provider answered 429',
    ]),
  ];
  for (const [body, ...said] of bodies)
    for (const format of [undefined, 'text', 'openai'] as const) {
      const { code, message, parts } = answerOf(body, { status: 429, format });
      assert.deepEqual([code, message, parts], [...said, []]);
    }
});

test('a whole answer is known by its shape, whatever its first field', () => {
  const wholes = [
    { choices: [{ message: { content: 'Hi' }, finish_reason: '' }], object: 'chat.completion' },
    {
      object: 'response',
      status: 'completed',
      text: {},
      output: [{ type: 'message', content: [{ text: 'Hi' }] }],
    },
    { type: 'message', role: 'assistant', content: [{ type: 'text', text: 'Hi' }] },
    { candidates: [{ content: { parts: [{ text: 'Hi' }] }, finishReason: 'STOP' }] },
    { output: { message: { content: [{ text: 'Hi' }] } }, stopReason: 'end_turn' },
    { model: 'm', message: { role: 'assistant', content: 'Hi' }, done: true },
  ];
  for (const whole of wholes)
    for (const first of [...Object.keys(whole), 'novel']) {
      const body = JSON.stringify({ [first]: {}, ...whole }, null, 1);
      const told = answerOf(body, { status: 200, contentType: 'application/json' });
      assert.deepEqual(
        [told.status, told.events.filter(({ type }) => type === 'token').length],
        ['completed', 1],
      );
      assert.deepEqual([told.content, answerOf(body).parts], ['Hi', told.parts]);
    }
});

describe('what no format reads is malformed, shows nothing, and names the way out', () => {
  const provider = (contentType: string) => ({ status: 200, contentType });
  const agent = lines(
    { type: 'system', subtype: 'init', cwd: '/home/SECRET' },
    { type: 'result', result: 'Hi' },
  );
  const cases: Record<string, [body: string | Buffer, options?: object]> = {
    'a Claude Agent SDK stream': [agent],
    'unknown events': [sse({ token: 'SECRET' }) + DONE],
    'events that are arrays': ['event: messages\ndata: [{"content":"SECRET"}]\n\n'],
    'named events of text': ['event: output\ndata: Hi\n\n'],
    'events of text, said to be events': ['data: Hi\n\n', { contentType: 'text/event-stream' }],
    'JSON lines, said to be so': [lines({ a: 1 }), { contentType: 'application/x-ndjson' }],
    'JSON lines of named events': [lines({ event: 'on_chain_start', input: 'SECRET' })],
    'the AI SDK 4’s data stream': ['f:{"messageId":"m"}\n0:"Hi"\n'],
    'the AI SDK 4’s fullStream': [sse({ type: 'text-delta', textDelta: 'Hi' })],
    'another provider’s answer': ['{"id":"x","message":{"content":[]},"finish_reason":"COMPLETE"}'],
    embeddings: ['{"object":"list","data":[{"embedding":[0.1]}]}'],
    'a provider’s JSON': ['{"message":"SECRET"}', provider('application/json')],
    'a provider’s page': ['<!doctype html><title>Sign in</title>', provider('text/html; charset=utf-8')],
    'a proxy’s page with no status': [NGINX],
    'an image': [Buffer.from('89504e470d0a1a0a0000000d49484452', 'hex')],
    'a sound': [Buffer.from('RIFF\x24\x08\0\0WAVEfmt ', 'latin1')],
  };
  for (const [name, [body, options]] of Object.entries(cases)) {
    test(name, () => {
      const { code, message, parts } = answerOf(body, options);
      assert.deepEqual([code, parts], ['stream_malformed', []]);
      assert.match(message, /format=text/);
      assert.doesNotMatch(message, /SECRET/);
    });
  }
});

test('prose, and a model’s own JSON or HTML, are text and are not kept waiting', () => {
  for (const text of [
    'Hello',
    '{"message":"Hi","done":true}',
    '[{"name":"a"},{"name":"b"}]',
    '<!doctype html><p>',
    '<html><head><title>Shop',
  ])
    for (const options of [
      {},
      { contentType: 'application/json' },
      { status: 200, contentType: 'text/plain' },
    ]) {
      assert.deepEqual(new StreamDecoder(options).push(Buffer.from(text)), [
        { type: 'token', content: text },
      ]);
      assert.deepEqual(answerOf(text, options).events, [
        { type: 'token', content: text },
        { type: 'message.complete' },
      ]);
    }
});

test('nothing completes that the source did not finish, or that has content which was not read', () => {
  const codes = {
    stream_truncated: [
      answerOf('', { status: 200, contentType: 'text/event-stream' }),
      answerOf('', { status: 200, contentType: 'application/json' }),
      answerOf(sse(...anthropicTurn(1).slice(0, -1)) + DONE),
      answerOf(JSON.stringify(responsesTurn(1).at(-1).response).slice(0, -1)),
    ],
    stream_malformed: [answerOf(`${chatTokens('a')}${CHAT_ENDING}And some prose.\n`)],
  };
  for (const [code, answers] of Object.entries(codes))
    for (const answer of answers) assert.equal(answer.code, code);
});

test('a body that breaks off after its ending stands, unless another model call may have been coming', () => {
  const endingOf = (body: string, status?: number) => {
    const decoder = new StreamDecoder({ status });
    decoder.push(Buffer.from(body));
    return decoder.abort('gone', 'Gone').at(-1)!.type;
  };
  const body = chatTokens('a') + CHAT_ENDING;
  const own = sse({ type: 'token', data: { content: 'b' } });
  assert.deepEqual(
    [endingOf(body), endingOf(body, 200), endingOf(body + own)],
    ['message.complete', 'stream.error', 'stream.error'],
  );
});
