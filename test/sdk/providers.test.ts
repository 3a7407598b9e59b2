// Each provider's own client, calling a mock on loopback, piped through a real server.
import assert from 'node:assert/strict';
import { once } from 'node:events';
import { createServer } from 'node:http';
import { createServer as createHttp2Server } from 'node:http2';
import { text } from 'node:stream/consumers';
import { after, before, describe, test } from 'node:test';
import Anthropic from '@anthropic-ai/sdk';
import { betaTool } from '@anthropic-ai/sdk/helpers/beta/json-schema';
import {
  BedrockRuntimeClient,
  ConverseCommand,
  ConverseStreamCommand,
} from '@aws-sdk/client-bedrock-runtime';
import { GoogleGenAI } from '@google/genai';
import * as ai7 from 'ai';
import * as ai6 from 'ai6';
import { Ollama } from 'ollama';
import OpenAI from 'openai';
import { PubSub } from '../../clients/js/src/index.ts';
import { outline } from '../streams/support/answer.ts';
import { DONE, lines, namedSse, sse } from '../streams/support/bodies.ts';
import {
  anthropicTurn,
  bedrockTurn,
  chatTurn,
  CITY,
  frames,
  geminiTurn,
  interactionTurn,
  ollamaTurn,
  responsesTurn,
} from '../streams/support/turns.ts';
import { serviceToken, startTestServer } from '../support/server.ts';

const EXCHANGE = ['0 text Let me check.', '0 tool weather', '1 text ## Forecast'];
const messages = [{ role: 'user', content: 'SECRET' }] as any;
const SSE = 'text/event-stream';
const ERROR = { code: 'busy', message: 'Try later' };

let server, client: PubSub;
let streamCount = 0;
before(async () => {
  server = await startTestServer({ workers: 0 });
  client = new PubSub({ url: server.running.url, token: serviceToken });
});
after(() => (client.disconnect(), server.close()));

async function piped(source): Promise<any> {
  const { answer } = await client.pipe('chat.session.providers', source, { id: `s${++streamCount}` });
  assert.doesNotMatch(JSON.stringify(answer), /SECRET/);
  return answer;
}

interface Reply {
  body: string | Buffer;
  type: string;
  status?: number;
  headers?: object;
  stalls?: boolean;
}

/** Answers each request with the next reply. `hungUp` resolves when a stalled one is closed. */
async function mock(t, replies: Reply[], create: any = createServer) {
  const hungUp = Promise.withResolvers();
  const sockets: any[] = [];
  const provider = create(async (request, response) => {
    await text(request);
    const { body, type, status = 200, headers, stalls } = replies.shift()!;
    response.writeHead(status, { 'content-type': type, ...headers });
    if (stalls) response.on('close', hungUp.resolve).write(body);
    else response.end(body);
  });
  await once(provider.on('connection', (socket) => sockets.push(socket)).listen(0, '127.0.0.1'), 'listening');
  t.after(() => (sockets.forEach((socket) => socket.destroy()), provider.close()));
  return { url: `http://127.0.0.1:${provider.address().port}`, hungUp: hungUp.promise };
}

const openai = (baseURL) => new OpenAI({ baseURL, apiKey: 'test', maxRetries: 0 });
const anthropic = (baseURL) => new Anthropic({ baseURL, apiKey: 'test', maxRetries: 0 });
const google = (baseUrl) => new GoogleGenAI({ apiKey: 'test', vertexai: false, httpOptions: { baseUrl } });
const bedrock = (endpoint) =>
  new BedrockRuntimeClient({
    endpoint,
    region: 'us-east-1',
    defaultsMode: 'standard',
    credentials: { accessKeyId: 'test', secretAccessKey: 'test' },
    maxAttempts: 1,
  });

const chat = { turn: chatTurn, frame: sse, error: { error: ERROR } };
const responses = { turn: responsesTurn, frame: namedSse, error: { type: 'error', error: ERROR } };
const claude = {
  turn: anthropicTurn,
  frame: namedSse,
  error: { type: 'error', error: { type: 'busy', message: ERROR.message } },
};
const request = { model: 'm', messages, max_tokens: 9 };
const CLIENTS: Record<string, any> = {
  'openai chat': { ...chat, ask: (url) => openai(url).chat.completions.create({ ...request, stream: true }) },
  'openai chat helper': { ...chat, ask: (url) => openai(url).chat.completions.stream(request) },
  'openai responses': {
    ...responses,
    ask: (url) => openai(url).responses.create({ model: 'm', stream: true }),
  },
  'openai responses helper': { ...responses, ask: (url) => openai(url).responses.stream({ model: 'm' }) },
  anthropic: { ...claude, ask: (url) => anthropic(url).messages.create({ ...request, stream: true }) },
  'anthropic helper': { ...claude, ask: (url) => anthropic(url).messages.stream(request) },
  gemini: {
    turn: geminiTurn,
    frame: sse,
    error: { error: { code: 429, status: 'busy', message: ERROR.message } },
    ask: (url, abortSignal) =>
      google(url).models.generateContentStream({ model: 'm', contents: 'SECRET', config: { abortSignal } }),
  },
  'gemini interactions': {
    turn: interactionTurn,
    frame: sse,
    error: { event_type: 'error', error: ERROR },
    ask: (url, signal) =>
      google(url).interactions.create({ model: 'm', input: 'SECRET', stream: true }, {
        maxRetries: 0,
        signal,
      } as any),
  },
  bedrock: {
    turn: bedrockTurn,
    frame: frames,
    type: 'application/vnd.amazon.eventstream',
    create: createHttp2Server,
    error: { throttlingException: { message: ERROR.message } },
    refusal: {
      body: JSON.stringify({ message: ERROR.message }),
      headers: { 'x-amzn-errortype': 'ThrottlingException' },
    },
    code: 'ThrottlingException',
    ask: (url, abortSignal) =>
      bedrock(url).send(new ConverseStreamCommand({ modelId: 'm' }), { abortSignal }),
  },
  ollama: {
    turn: ollamaTurn,
    frame: lines,
    type: 'application/x-ndjson',
    error: { error: ERROR.message },
    code: 'provider_error',
    ask: (host) => new Ollama({ host }).chat({ model: 'm', messages, stream: true }),
  },
};

for (const [name, provider] of Object.entries(CLIENTS)) {
  const { turn, frame, type = SSE, create, ask, error, code = 'busy' } = provider;
  describe(name, () => {
    test('an answer arrives whole', async (t) => {
      const { url } = await mock(t, [{ type, body: frame(...turn(0)) }], create);
      const answer = await piped(ask(url));
      assert.deepEqual([answer.status, outline(answer)], ['completed', EXCHANGE.slice(0, 2)]);
      assert.deepEqual([answer.parts[1].arguments, answer.usage.output_tokens], [CITY, 7]);
    });

    test('a refusal, and an error in mid-answer, reach readers as the provider gave them', async (t) => {
      const refusal = {
        status: 429,
        type: 'application/json',
        body: JSON.stringify(error),
        ...provider.refusal,
      };
      const { url } = await mock(t, [refusal, { type, body: frame(...turn(0).slice(0, 2), error) }], create);
      assert.deepEqual((await piped(ask(url))).error, { ...ERROR, code });
      assert.equal((await piped(ask(url))).error.code, code);
    });

    test('a stop hangs up on a silent provider', async (t) => {
      const { url, hungUp } = await mock(
        t,
        [{ type, body: frame(...turn(1).slice(0, -2)), stalls: true }],
        create,
      );
      const [topic, id] = ['chat.session.stopped', `s${++streamCount}`];
      const piping = client.pipe(topic, (signal) => ask(url, signal), { id });
      for await (const stream of client.stream(topic, id)) if (stream.text) break;
      await client.cancel(topic, id);
      assert.equal((await piping).status, 'cancelled');
      await hungUp;
    });
  });
}

test('an openai iterator that ends with no finish reason is truncated', async (t) => {
  const { url } = await mock(t, [
    { type: SSE, body: sse(...chatTurn(1).slice(0, 3)) },
    { type: SSE, body: '' },
  ]);
  for (const said of ['## Forecast', '']) {
    const answer = await piped(CLIENTS['openai chat'].ask(url));
    assert.deepEqual([answer.text, answer.error.code], [said, 'stream_truncated']);
  }
});

describe('several model calls give steps, results and the sum of their usage', () => {
  const replies = (turn, frame, end = '') =>
    [0, 1].map((count) => ({ type: SSE, body: frame(...turn(count)) + end }));
  const parameters = { type: 'object' } as const;
  const runTools = (url) => {
    const weather = { name: 'weather', description: 'SECRET', parameters, function: () => '20' };
    return openai(url).chat.completions.runTools({
      ...request,
      stream: true,
      tools: [{ type: 'function', function: weather }],
    });
  };
  const ways = {
    runTools: [replies(chatTurn, sse, DONE), runTools],
    'runTools, as its own JSON lines': [
      replies(chatTurn, sse, DONE),
      (url) => runTools(url).toReadableStream(),
    ],
    toolRunner: [
      replies(anthropicTurn, namedSse),
      (url) => {
        const tools = [
          betaTool({ name: 'weather', description: 'SECRET', inputSchema: parameters, run: () => '20' }),
        ];
        return anthropic(url).beta.messages.toolRunner({ ...request, stream: true, tools });
      },
    ],
    'a generator': [
      replies(chatTurn, sse, DONE),
      async function* (url) {
        yield* await CLIENTS['openai chat'].ask(url);
        yield { type: 'tool.result', data: { call_id: 'c1', result: '20' } };
        yield* await CLIENTS['openai chat'].ask(url);
      },
    ],
  } as Record<string, [Reply[], (url: string) => unknown]>;
  for (const [name, [all, ask]] of Object.entries(ways)) {
    test(name, async (t) => {
      const answer = await piped(ask((await mock(t, all)).url));
      assert.deepEqual([answer.error, outline(answer)], [undefined, EXCHANGE]);
      assert.deepEqual([answer.parts[1].result, answer.usage.total_tokens], ['20', 20]);
      assert.equal(answer.text, 'Let me check.\n\n## Forecast');
    });
  }
});

test('an answer that was not streamed, a string and a list of strings are sources too', async (t) => {
  const json = (body: object) => [{ type: 'application/json', body: JSON.stringify(body) }];
  const completion = await mock(
    t,
    json({ object: 'chat.completion', choices: [{ message: { content: 'Hi' }, finish_reason: 'stop' }] }),
  );
  const conversed = await mock(
    t,
    json({ output: { message: { content: [{ text: 'Hi' }] } }, stopReason: 'end_turn' }),
    createHttp2Server,
  );
  const sources = [
    () => openai(completion.url).chat.completions.create(request),
    () => bedrock(conversed.url).send(new ConverseCommand({ modelId: 'm' })),
    'Hi',
    ['H', 'i'],
  ];
  for (const source of sources) assert.deepEqual(outline(await piped(source)), ['0 text Hi']);
});

test('anything else is refused at once, by name', async () => {
  const used = new Response('Hi');
  await used.text();
  for (const [source, cause] of [
    [undefined, /undefined/],
    [5, /a number/],
    [{ a: 1 }, /fields \{a\}/],
    [used, /has been read/],
  ])
    await assert.rejects(piped(source), { code: 'invalid_request', message: cause });
});

for (const [version, ai] of Object.entries<any>({ 6: ai6, 7: ai7 })) {
  describe(`fullStream of ai ${version}`, () => {
    const usage = { inputTokens: { total: 3 }, outputTokens: { total: 7 } };
    const finish = (unified: string) => ({ type: 'finish', finishReason: { unified, raw: unified }, usage });
    const block = (kind: string, delta: string) =>
      ['start', 'delta', 'end'].map((stage) => ({
        type: `${kind}-${stage}`,
        id: kind,
        ...(stage === 'delta' && { delta }),
      }));
    const call = (toolName: string) => [
      { type: 'tool-input-start', id: toolName, toolName },
      { type: 'tool-input-delta', id: toolName, delta: '{}' },
      { type: 'tool-input-end', id: toolName },
      { type: 'tool-call', toolCallId: toolName, toolName, input: '{}' },
    ];
    const inputSchema = ai.jsonSchema({ type: 'object' });
    const tools = {
      weather: ai.tool({ inputSchema, execute: () => 20 }),
      broken: ai.tool({ inputSchema, execute: () => Promise.reject(new Error('It broke')) }),
      pay: ai.tool({ inputSchema, needsApproval: true, execute: () => 1 }),
    };
    function streamText(...steps: object[][]) {
      const doStream = async () => ({
        stream: ReadableStream.from(steps.shift()!),
        request: { body: 'SECRET' },
      });
      const model = {
        specificationVersion: 'v3',
        provider: 'mock',
        modelId: 'm',
        supportedUrls: {},
        doStream,
      };
      return ai.streamText({ model, prompt: 'SECRET', tools, stopWhen: ai.stepCountIs(2), onError() {} });
    }

    test('it gives every part, and the usage of all steps', async () => {
      const source = { type: 'source', sourceType: 'url', id: 's', url: 'https://a.test' };
      const file = { type: 'file', mediaType: 'image/png', data: Uint8Array.of(1) };
      const answer = await piped(
        streamText(
          [
            ...block('reasoning', 'Hm'),
            ...block('text', 'Let me check.'),
            ...call('weather'),
            ...call('broken'),
            finish('tool-calls'),
          ],
          [source, file, ...block('text', '## Forecast'), ...call('pay'), finish('tool-calls')],
        ).fullStream,
      );
      assert.deepEqual(outline(answer), [
        '0 reasoning Hm',
        '0 text Let me check.',
        '0 tool weather',
        '0 tool broken',
        '1 source https://a.test',
        '1 file data:image/png;base64,AQ==',
        '1 text ## Forecast',
        '1 tool pay',
      ]);
      const [weather, broken, pay] = answer.parts.filter(({ type }) => type === 'tool');
      assert.deepEqual([weather.result, broken.error, typeof pay.approval.id], [20, 'It broke', 'string']);
      assert.deepEqual([answer.status, answer.usage.total_tokens], ['completed', 20]);
    });

    test('the result itself is a source, and a provider’s error fails it', async () => {
      const responseBody = JSON.stringify({ error: ERROR });
      const error = new ai.APICallError({
        message: 'x',
        url: '',
        requestBodyValues: 'SECRET',
        statusCode: 429,
        responseBody,
      });
      const answer = await piped(streamText([...block('text', 'Hi'), { type: 'error', error }]));
      assert.deepEqual([answer.text, answer.error], ['Hi', ERROR]);
    });
  });
}
