import assert from 'node:assert/strict';
import { test } from 'node:test';
import { Chat } from '@ai-sdk/react';
import {
  convertToModelMessages,
  DefaultChatTransport,
  simulateReadableStream,
  stepCountIs,
  streamText,
  tool,
} from 'ai';
import { MockLanguageModelV3 } from 'ai/test';
import { z } from 'zod';
import { eventually } from '../support/inbox.ts';
import { onEveryShape, token } from '../support/server.ts';
import { CHAT_ENDING, chatChunk, chatTokens, sse } from './support/bodies.ts';
import { holds, newChat, Pipe, stateOf } from './support/pipe.ts';
import { recorded, recordedBodies } from './support/recorded.ts';
import { numberedTokens } from './support/transcript.ts';

function textOf(chat: Chat<any>, type = 'text'): string {
  return chat.messages
    .flatMap(({ parts }) => parts.filter((part: any) => part.type === type).map((part: any) => part.text))
    .join('');
}

/** What the SDK's own `streamText` sends for a tool call, its result and an answer. */
function twoStepResponse(): Response {
  const usage = { inputTokens: { total: 1 }, outputTokens: { total: 1 } };
  const finish = (unified: string) => ({ type: 'finish', finishReason: { unified }, usage });
  const say = (delta: string) => [
    { type: 'text-start', id: 't' },
    { type: 'text-delta', id: 't', delta },
    { type: 'text-end', id: 't' },
  ];
  const steps: any[][] = [
    [
      ...say('Looking.'),
      { type: 'tool-call', toolCallId: 'c', toolName: 'weather', input: '{"city":"Oslo"}' },
      finish('tool-calls'),
    ],
    [...say('Cold.'), finish('stop')],
  ];
  const model = new MockLanguageModelV3({
    doStream: async () => ({ stream: simulateReadableStream({ chunks: steps.shift()! }) }),
  });
  const weather = tool({
    inputSchema: z.object({ city: z.string() }),
    execute: async () => ({ celsius: -3 }),
  });
  return streamText({
    model,
    prompt: 'Weather?',
    tools: { weather },
    stopWhen: stepCountIs(2),
  }).toUIMessageStreamResponse();
}

onEveryShape(
  {},
  (server) => {
    /** The class behind `useChat`, whose `resume: true` calls `resumeStream`. */
    function chatOn({ topic, owner }: { topic: string; owner: string }, query = '', options = {}): Chat<any> {
      const reconnect = {
        api: `${server().url}/v1/ai-sdk/${topic}/stream${query}`,
        headers: { authorization: `Bearer ${owner}` },
      };
      return new Chat({
        transport: new DefaultChatTransport({ prepareReconnectToStreamRequest: () => reconnect }),
        ...options,
      });
    }

    /** A chat that has resumed an answer which says "Hello" so far. */
    async function resumed(options = {}) {
      const session = await newChat();
      const pipe = new Pipe(server(), session.topic).write(chatTokens('Hello'));
      await holds(server(), session.topic, 'Hello');
      const chat = chatOn(session, '', options);
      const finished = chat.resumeStream();
      await eventually(() => textOf(chat) === 'Hello');
      return { ...session, pipe, chat, finished };
    }

    test('the chat transport resumes in mid-answer and ends with the right message', async () => {
      const session = await newChat();
      const tokens = numberedTokens(300);
      const older = new Pipe(server(), session.topic, 'id=older').write('Another answer');
      await holds(server(), session.topic, 'Another answer', 'older');
      const pipe = new Pipe(server(), session.topic, 'id=s&metadata={"model":"m"}');
      pipe.write(sse(chatChunk({ reasoning: 'Hm' })) + chatTokens(...tokens));
      await holds(server(), session.topic, tokens.join(''));

      let finishReason;
      const chat = chatOn(session, '', { onFinish: (event: any) => (finishReason = event.finishReason) });
      const finished = chat.resumeStream();
      await eventually(() => textOf(chat) === tokens.join(''));
      await older.end(' goes on');
      await server().publish(session.topic, { content: 'Not in the stream' }, { type: 'token' });
      const call = { index: 0, id: 'c', function: { name: 'weather', arguments: '{"city":"Oslo"}' } };
      await pipe.end(chatTokens('!') + sse(chatChunk({ tool_calls: [call] }, 'tool_calls')));
      await finished;
      assert.deepEqual([chat.status, finishReason], ['ready', 'tool-calls']);
      assert.deepEqual(JSON.parse(JSON.stringify(chat.messages)), [
        {
          id: 's',
          role: 'assistant',
          metadata: { model: 'm' },
          parts: [
            { type: 'step-start' },
            { type: 'reasoning', id: '0', text: 'Hm', state: 'done' },
            { type: 'text', text: `${tokens.join('')}!`, state: 'done' },
            { type: 'tool-weather', toolCallId: 'c', state: 'input-available', input: { city: 'Oslo' } },
          ],
        },
      ]);
    });

    test('the SDK’s own response, piped in, resumes as the same conversation', async () => {
      const session = await newChat();
      const direct = new Chat({
        transport: new DefaultChatTransport({ fetch: async () => twoStepResponse() }),
      });
      await direct.resumeStream();
      assert.equal(
        (await new Pipe(server(), session.topic).end(await twoStepResponse().text())).status,
        'completed',
      );
      const chat = chatOn(session, '?id=s');
      await chat.resumeStream();
      assert.equal(textOf(chat), 'Looking.Cold.');
      assert.deepEqual(
        await convertToModelMessages(chat.messages),
        await convertToModelMessages(direct.messages),
      );
    });

    test('the client accepts every recorded response', { skip: recorded.skip }, async () => {
      for (const { name, body, expected } of recordedBodies()) {
        const session = await newChat();
        await new Pipe(server(), session.topic).end(body);
        const chat = chatOn(session, '?id=s');
        await chat.resumeStream();
        assert.deepEqual(
          [chat.status, textOf(chat), textOf(chat, 'reasoning')],
          [expected.failed ? 'error' : 'ready', expected.text, expected.reasoning],
          name,
        );
      }
    });

    test('with no open stream the answer is 204, and a stranger gets 403', async () => {
      const { topic } = await newChat();
      const status = async (query = '', options = {}) =>
        (await server().http('GET', `/v1/ai-sdk/${topic}/stream${query}`, options)).status;
      assert.equal(await status(), 204);
      await new Pipe(server(), topic).end('Over');
      assert.deepEqual([await status(), await status('?id=unknown')], [204, 204]);
      assert.equal(await status('', { token: await token({ sub: 'stranger' }) }), 403);
    });

    test('a cancel keeps the text and is no error; leaving is no cancel', async () => {
      const { topic, owner, chat, finished } = await resumed();
      await chat.stop();
      await finished;
      const reloaded = chatOn({ topic, owner });
      const finishedAgain = reloaded.resumeStream();
      await eventually(() => textOf(reloaded) === 'Hello');
      assert.equal((await stateOf(server(), topic)).status, 'streaming');
      await server().http('DELETE', `/v1/topics/${topic}/streams/s`, { token: owner });
      await finishedAgain;
      assert.deepEqual([reloaded.status, textOf(reloaded)], ['ready', 'Hello']);
    });

    test('a failure keeps the text and gives its cause', async () => {
      const { pipe, chat, finished } = await resumed();
      pipe.request.destroy();
      await finished;
      assert.deepEqual([chat.status, textOf(chat)], ['error', 'Hello']);
      assert.match(chat.error!.message, /^producer_disconnected: /);
    });

    test('after a retry, resuming again replaces the withdrawn text', async () => {
      const onError = (error: Error) =>
        error.message.startsWith('stream_reset') && void session.chat.resumeStream();
      const session = await resumed({ onError });
      const retry = new Pipe(server(), session.topic).write(chatTokens('Bye'));
      await eventually(() => textOf(session.chat) === 'Bye');
      await retry.end(chatTokens('!') + CHAT_ENDING);
      await eventually(() => session.chat.status === 'ready');
      assert.deepEqual([session.chat.messages.length, textOf(session.chat)], [1, 'Bye!']);
    });

    test('parts that a producer never opened do not break the client', async () => {
      const session = await newChat();
      const messages = [
        ['tool.input', { call_id: 'a', content: '{' }],
        ['tool.result', { call_id: 'unknown', result: 1 }],
        ['tool.call', { call_id: 'a', name: 'f' }],
        ['tool.result', { call_id: 'a', error: { message: 'Broke' } }],
        ['message.complete', { content: 'Only here', finish_reason: 'novel' }],
      ] as const;
      for (const [type, data] of [['stream.start', {}] as const, ...messages])
        await server().publish(session.topic, { stream_id: 's', ...data }, { type });
      const chat = chatOn(session, '?id=s');
      await chat.resumeStream();
      assert.deepEqual(
        [chat.status, textOf(chat), chat.messages[0].parts[1].errorText],
        ['ready', 'Only here', 'Broke'],
      );
    });
  },
  [0, 4],
);
