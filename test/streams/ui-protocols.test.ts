import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { HttpAgent } from '@ag-ui/client';
import { safeValidateUIMessages } from 'ai6';
import { eventually } from '../support/inbox.ts';
import { samples } from '../support/needs.ts';
import { TcpProxy } from '../support/proxy.ts';
import { forSeeds, type Random } from '../support/random.ts';
import { onEveryShape, serviceToken } from '../support/server.ts';
import { CHAT_ENDING, chatTokens, DONE, lines, sse } from './support/bodies.ts';
import { holds, newChat, Pipe, stateOf } from './support/pipe.ts';
import { recorded, recordedBodies } from './support/recorded.ts';
import {
  chatOf,
  cutAfter,
  direct,
  plain,
  readAgent,
  readChat,
  type Respond,
  route,
} from './support/ui-clients.ts';
import { agUiEvents, aiSdkChunks } from './support/ui-streams.ts';

const hard = samples('hard-streams');
const sample = (name: string) => readFileSync(join(hard.path, name));
const RUN = { threadId: 't', runId: 'r' };
const line = (type: string, data = {}) => ({ type, data });
const add = (part: object) => line('part.add', { part });

/** An answer with every kind of part, in neither protocol. */
const EVERY_PART = lines(
  line('reasoning', { content: 'Hm' }),
  line('part.update', { part: { type: 'reasoning', signature: 'sig' } }),
  add({ type: 'tool', id: 'p', name: 'search', provider_executed: true }),
  line('part.input', { part_id: 'p', content: '{"q":1}' }),
  line('part.update', { part: { type: 'tool', id: 'p', arguments: { q: 1 }, result: ['hit'] } }),
  line('token', { content: 'The ', part_id: 'en' }),
  line('token', { content: 'Le ', part_id: 'fr' }),
  line('token', { content: 'cat', part_id: 'en' }),
  line('token', { content: 'chat', part_id: 'fr' }),
  add({ type: 'source', id: 'u', url: 'https://example.com' }),
  add({ type: 'file', url: 'data:image/png;base64,aGk=', media_type: 'image/png' }),
  line('part.update', { part: { type: 'data', name: 'w', id: 'w', data: 1 } }),
  line('part.update', { part: { type: 'data', name: 'w', id: 'w', data: 2 } }),
  add({ type: 'opaque', kind: 'novel', data: { n: 1 } }),
  line('step.start'),
  line('token', { content: 'Withdrawn' }),
  line('step.reset'),
  line('tool.call', { call_id: 'c', name: 'pay', arguments: { sum: 1 } }),
  line('part.update', { part: { type: 'tool', id: 'c', approval: { id: 'ok?' } } }),
  line('message.complete', { usage: { input_tokens: 1, output_tokens: 2 } }),
);

onEveryShape(
  {},
  (server) => {
    async function piped(...bodies: (string | Buffer)[]): Promise<string> {
      const { topic } = await newChat();
      for (const body of bodies)
        assert.equal((await new Pipe(server(), topic).end(body)).status, 'completed');
      return topic;
    }

    /** Pipes a body in pieces. Readers join before it, at a random place in it, and after it. */
    async function readThroughout<Result>(
      random: Random,
      body: string,
      protocol: string,
      read: (respond: Respond) => Promise<Result>,
    ): Promise<{ topic: string; results: Result[] }> {
      const { topic } = await newChat();
      const pipe = new Pipe(server(), topic);
      const pieces = random.cut(Buffer.from(body), 400);
      const joinAt = random.below(pieces.length);
      const reading: Promise<Result>[] = [];
      const joinNow = (query: string) =>
        new Promise((joined) =>
          reading.push(read(() => route(server(), protocol, topic, query)().finally(() => joined(0)))),
        );
      await holds(server(), topic, '');
      await joinNow('');
      for (const [index, piece] of pieces.entries()) {
        if (index === joinAt) await joinNow(`id=s&throttle_ms=${random.pick([0, 5])}`);
        await new Promise((written) => pipe.request.write(piece, written));
      }
      assert.equal((await pipe.end()).status, 'completed');
      await joinNow('id=s');
      return { topic, results: await Promise.all(reading) };
    }

    for (const version of [6, 7]) {
      test(`a random stream of ai ${version} builds the direct message, wherever its reader joins or is cut`, () =>
        forSeeds(10, async (random) => {
          const body = sse(...aiSdkChunks(random, version)) + DONE;
          const expected = await readChat(direct(body), version);
          assert.equal(expected.error, undefined);
          const { topic, results } = await readThroughout(random, body, 'ai-sdk', (respond) =>
            readChat(respond, version),
          );
          for (const result of results) assert.deepEqual(result, expected);

          const whole = route(server(), 'ai-sdk', topic);
          const responses = [cutAfter(whole, 1 + random.below(body.length / 2)), whole];
          const chat = chatOf(() => responses.shift()!(), version);
          await chat.resumeStream();
          await chat.resumeStream();
          assert.deepEqual(plain(chat.messages), expected.messages);
          assert.equal((await readAgent(route(server(), 'ag-ui', topic))).endings[0].type, 'RUN_FINISHED');
          assert.equal((await readChat(route(server(), 'ai-sdk', topic, 'id=s&ai=6'), 6)).error, undefined);
        }));
    }

    test('a random AG-UI stream builds the direct messages and state, wherever its reader joins', () =>
      forSeeds(10, async (random) => {
        const body = sse(...agUiEvents(random));
        const expected = await readAgent(direct(body));
        const { topic, results } = await readThroughout(random, body, 'ag-ui', readAgent);
        for (const result of results) assert.deepEqual(result, expected);
        const { parts } = await stateOf(server(), topic);
        assert.deepEqual(parts.find(({ id }: any) => id === 'state').data, expected.state);
        assert.doesNotMatch((await server().http('GET', `/v1/topics/${topic}/history`)).text, /secret/);
        assert.equal((await readChat(route(server(), 'ai-sdk', topic))).error, undefined);
      }));

    test('a run that is stopped anywhere finishes as cancelled, with nothing left open', () =>
      forSeeds(5, async (random) => {
        const events = agUiEvents(random);
        const head = events.slice(
          0,
          1 + random.below(events.findIndex(({ type }: any) => type === 'RUN_FINISHED')),
        );
        const { topic } = await newChat();
        const pipe = new Pipe(server(), topic).write(
          sse(...head, { type: 'CUSTOM', name: 'last', value: 1 }),
        );
        await eventually(async () =>
          (await stateOf(server(), topic)).parts?.some(({ name }: any) => name === 'last'),
        );
        await server().http('DELETE', `/v1/topics/${topic}/streams/s`);
        await pipe.answer;
        assert.deepEqual((await readAgent(route(server(), 'ag-ui', topic))).endings[0].outcome, {
          type: 'cancelled',
        });
      }));

    test('the sample streams give their messages', { skip: hard.skip }, async () => {
      const all = Object.entries<any>(JSON.parse(sample('expected.json').toString()));
      for (const [name, { right }] of all.filter(([file]) => file.startsWith('ai-sdk-'))) {
        const chat = chatOf(route(server(), 'ai-sdk', await piped(sample(name))), 7, {
          messages: right.prior ?? [],
        });
        await (right.prior ? chat.sendMessage() : chat.resumeStream());
        assert.deepEqual(plain(chat.messages.at(-1)), right.message, name);
      }
      const url = `${server().url}/v1/ag-ui/${await piped(sample('ag-ui.sse'))}/stream?id=s`;
      const agent = new HttpAgent({ url, headers: { authorization: `Bearer ${serviceToken}` } });
      await agent.runAgent();
      assert.deepEqual(
        { messages: agent.messages, state: agent.state },
        Object.fromEntries(all)['ag-ui.sse'].right,
      );
    });

    for (const approved of [true, false]) {
      test(`an answer piped again after an approval is ${approved ? 'given' : 'refused'} is one message`, async () => {
        const say = (delta: string) =>
          ['start', 'delta', 'end'].map((step) => ({ type: `text-${step}`, id: '0', delta }));
        const call = { toolCallId: 'c', toolName: 'pay', input: { sum: 1 } };
        const body = (tokens: number, ...chunks: object[]) =>
          sse(
            { type: 'start', messageId: 's' },
            ...chunks,
            { type: 'finish-step' },
            { type: 'finish', messageMetadata: { usage: { totalTokens: tokens } } },
          );
        const bodies = [
          body(
            1,
            { type: 'start-step' },
            ...say('Asking.'),
            { type: 'tool-input-available', ...call },
            { type: 'tool-approval-request', toolCallId: 'c', approvalId: 'a' },
          ),
          body(
            2,
            {
              type: approved ? 'tool-output-available' : 'tool-output-denied',
              toolCallId: 'c',
              output: 'paid',
            },
            { type: 'start-step' },
            ...say('Done.'),
          ),
        ];
        const { topic } = await newChat();
        let turn = 0;
        const directly = chatOf(() => direct(bodies[turn])());
        const relayed = chatOf(route(server(), 'ai-sdk', topic, 'id=s&continuation=true'));
        for (; turn < 2; turn++) {
          if (turn === 1) await new Pipe(server(), topic).end(sse(...say('A failed try')));
          await new Pipe(server(), topic).end(bodies[turn]);
          for (const chat of [directly, relayed]) {
            if (turn === 1) await chat.addToolApprovalResponse({ id: 'a', approved });
            await chat.sendMessage();
          }
          assert.deepEqual(plain(relayed.messages), plain(directly.messages));
          assert.deepEqual(
            (await readChat(route(server(), 'ai-sdk', topic))).messages,
            plain(directly.messages),
          );
        }
        const { content, usage, parts } = await stateOf(server(), topic);
        assert.deepEqual([content, usage.total_tokens], ['Asking.Done.', 3]);
        assert.equal(parts[1].result ?? parts[1].error, approved ? 'paid' : 'denied');
        const older = await readChat(route(server(), 'ai-sdk', topic, 'id=s&ai=6'), 6);
        assert.deepEqual([older.error, older.messages[0].parts.at(-1).text], [undefined, 'Done.']);
        assert.equal((await safeValidateUIMessages({ messages: older.messages })).success, true);
      });
    }

    test('a part that comes before the start chunk is kept by a live reader', async () => {
      const { topic } = await newChat();
      const pipe = new Pipe(server(), topic).write(sse({ type: 'data-status', data: 1 }));
      await holds(server(), topic, '');
      const chat = chatOf(route(server(), 'ai-sdk', topic));
      const finished = chat.resumeStream();
      await eventually(() => chat.messages[0]?.parts.length === 1);
      await pipe.end(sse({ type: 'start', messageId: 'other' }, { type: 'start-step' }, { type: 'finish' }));
      await finished;
      assert.deepEqual(
        chat.messages.map(({ parts }: any) => parts[0].type),
        ['data-status'],
      );
    });

    test('every kind of part is translated for both versions of the AI SDK', async () => {
      const topic = await piped(EVERY_PART);
      for (const version of [6, 7]) {
        assert.deepEqual((await readChat(route(server(), 'ai-sdk', topic), version)).messages[0].parts, [
          { type: 'step-start' },
          {
            type: 'reasoning',
            id: '0',
            text: 'Hm',
            state: 'done',
            providerMetadata: { ringcast: { signature: 'sig' } },
          },
          {
            type: 'tool-search',
            toolCallId: 'p',
            state: 'output-available',
            input: { q: 1 },
            output: ['hit'],
            providerExecuted: true,
          },
          { type: 'text', text: 'The cat', state: 'done' },
          { type: 'text', text: 'Le chat', state: 'done' },
          { type: 'source-url', sourceId: 'u', url: 'https://example.com' },
          { type: 'file', mediaType: 'image/png', url: 'data:image/png;base64,aGk=' },
          { type: 'data-w', id: 'w', data: 2 },
          { type: 'data-opaque', data: { kind: 'novel', data: { n: 1 } } },
          { type: 'step-start' },
          {
            type: 'tool-pay',
            toolCallId: 'c',
            state: 'approval-requested',
            input: { sum: 1 },
            approval: { id: 'ok?' },
          },
        ]);
      }
    });

    test('every kind of part is translated for AG-UI', async () => {
      const { messages, interrupts, endings } = await readAgent(
        route(server(), 'ag-ui', await piped(EVERY_PART)),
      );
      assert.deepEqual(
        messages.map(({ role, content, toolCalls }: any) => [role, toolCalls?.[0].function ?? content]),
        [
          ['reasoning', 'Hm'],
          ['assistant', { name: 'search', arguments: '{"q":1}' }],
          ['tool', '["hit"]'],
          ['assistant', 'The cat'],
          ['assistant', 'Le chat'],
          ['activity', { id: 'u', url: 'https://example.com' }],
          ['activity', { url: 'data:image/png;base64,aGk=', media_type: 'image/png' }],
          ['activity', { name: 'w', id: 'w', data: 2 }],
          ['activity', { kind: 'novel', data: { n: 1 } }],
          ['assistant', { name: 'pay', arguments: '{"sum":1}' }],
        ],
      );
      assert.equal(messages[0].encryptedValue, 'sig');
      assert.deepEqual(interrupts, [{ id: 'ok?', reason: 'tool_call', toolCallId: 'c' }]);
      assert.deepEqual(endings[0].usage, [{ inputTokens: 1, outputTokens: 2, totalTokens: 3 }]);
    });

    test('the AG-UI client accepts every recorded response', { skip: recorded.skip }, async () => {
      for (const { name, body, expected } of recordedBodies()) {
        const { topic } = await newChat();
        await new Pipe(server(), topic).end(body);
        const { messages, endings } = await readAgent(route(server(), 'ag-ui', topic));
        const texts = messages
          .filter(({ role }: any) => role === 'assistant')
          .map(({ content = '' }: any) => content);
        assert.deepEqual(
          [endings[0].type, texts.join('')],
          [expected.failed ? 'RUN_ERROR' : 'RUN_FINISHED', expected.text],
          name,
        );
      }
    });

    test('a run that fails or stops short is an error to its readers', async () => {
      const started = { type: 'RUN_STARTED', ...RUN };
      const failure = { type: 'RUN_ERROR', code: 'quota', message: 'No more' };
      for (const [events, code] of [
        [[started, failure], 'quota'],
        [[started], 'stream_truncated'],
      ] as const) {
        const { topic } = await newChat();
        assert.equal((await new Pipe(server(), topic).end(sse(...events) + DONE)).code, code);
        assert.partialDeepStrictEqual((await readAgent(route(server(), 'ag-ui', topic))).endings, [
          { type: 'RUN_ERROR', code },
        ]);
      }
    });

    test('a response that is cut is an error, and no short answer', async (t) => {
      const proxy = await TcpProxy.start(server().running.httpPort);
      t.after(() => proxy.close());
      const { topic } = await newChat();
      const pipe = new Pipe(server(), topic).write(chatTokens('Half'));
      await holds(server(), topic, 'Half');
      const through = { url: `http://127.0.0.1:${proxy.port}` };
      const chat = chatOf(route(through, 'ai-sdk', topic));
      const resumed = chat.resumeStream();
      const response = await route(through, 'ag-ui', topic)();
      await eventually(() => chat.messages[0]?.parts[1]?.text === 'Half');
      proxy.cut();
      await assert.rejects(response.text());
      await resumed;
      assert.equal(chat.status, 'error');
      await pipe.end(CHAT_ENDING);
    });
  },
  [2],
);
