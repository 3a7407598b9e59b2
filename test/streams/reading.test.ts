import assert from 'node:assert/strict';
import { test } from 'node:test';
import { setTimeout } from 'node:timers/promises';
import { EventSource } from 'eventsource';
import { Inbox } from '../support/inbox.ts';
import { TcpProxy } from '../support/proxy.ts';
import { onEveryShape } from '../support/server.ts';
import { CHAT_ENDING, chatChunk, chatTokens, lines, sse } from './support/bodies.ts';
import { holds, newChat, Pipe, stateOf } from './support/pipe.ts';
import { numberedTokens, transcript, typesOf } from './support/transcript.ts';

const tokenLines = (tokens: string[]) =>
  tokens.map((content) => lines({ type: 'token', data: { content } })).join('');

onEveryShape(
  { historyMaxMessages: 5, slowReaderBytes: '1MB' },
  (server) => {
    test('a reader who joins after hundreds of deltas gets every part with its opener, and goes live', async () => {
      const { topic, owner } = await newChat();
      const tokens = numberedTokens(300);
      const input = (fields: object) =>
        sse(chatChunk({ tool_calls: [{ index: 0, id: 'c', function: fields }] }));
      const pipe = new Pipe(server(), topic).write(
        sse(...tokens.map((reasoning) => chatChunk({ reasoning }))),
      );
      pipe.write(input({ name: 'f', arguments: '[' }) + input({ arguments: '1' }) + chatTokens(...tokens));
      await holds(server(), topic, tokens.join(''));
      for (let count = 0; count < 10; count++) await server().publish(topic, count);

      const [socket, events] = [await server().connect(owner), await server().sse(`topics=${topic}`, owner)];
      const joined = [(await socket.subscribe(topic)).history, (await events.next('subscribed')).history];
      await pipe.end(input({ arguments: ']' }) + chatTokens('!') + CHAT_ENDING);
      for (const [index, reader] of [socket, events].entries()) {
        await reader.message('message.complete');
        assert.deepEqual(typesOf(joined[index]), [
          'stream.start',
          'reasoning',
          'tool.start',
          'tool.input',
          'token',
        ]);
        const whole = {
          text: `${tokens.join('')}!`,
          reasoning: tokens.join(''),
          inputs: { c: '[1]' },
          ending: 'message.complete',
        };
        assert.deepEqual(transcript([...joined[index], ...reader.messages]), whole);
      }
    });

    test('a 32,000-token answer is one entry of history, and replays as three messages', async () => {
      const { topic } = await newChat();
      const tokens = numberedTokens(32_000);
      await server().publish(topic, 'The question');
      await new Pipe(server(), topic).end(tokenLines(tokens));
      const { history } = await (await server().connect()).subscribe(topic, { since: 0 });
      assert.deepEqual(typesOf(history), ['message', 'stream.start', 'token', 'message.complete']);
      assert.equal(transcript(history).text, tokens.join(''));
      assert.deepEqual((await server().http('GET', `/v1/topics/${topic}/history`)).json.messages, history);
    });

    test('the REST state gives a position from which a subscriber gets exactly the rest', async () => {
      const { topic } = await newChat();
      const pipe = new Pipe(server(), topic).write(chatTokens('a', 'b'));
      await holds(server(), topic, 'ab');
      const { epoch, offset } = await stateOf(server(), topic);
      await pipe.end(chatTokens('c', 'd') + CHAT_ENDING);
      const { history } = await (
        await server().connect()
      ).subscribe(topic, { resume: { [topic]: { epoch, offset } } });
      assert.deepEqual(
        history.map(({ data }: any) => data.content),
        ['cd', 'abcd'],
      );
    });

    test('a bare EventSource that is cut in mid-answer resumes by itself', async (t) => {
      const { topic, owner } = await newChat();
      const proxy = await TcpProxy.start(server().running.httpPort);
      const source = new EventSource(
        `http://127.0.0.1:${proxy.port}/v1/subscribe?topics=${topic}&token=${owner}`,
      );
      t.after(() => (source.close(), proxy.close()));
      const received = new Inbox<any>();
      source.addEventListener('subscribed', () => received.push({ type: 'subscribed' }));
      source.addEventListener('message', ({ data }) => received.push(JSON.parse(data)));
      await received.take(({ type }) => type === 'subscribed');
      const pipe = new Pipe(server(), topic).write(chatTokens('Before'));
      await received.take(({ type }) => type === 'token');
      proxy.cut();
      await pipe.end(chatTokens(...numberedTokens(500)) + CHAT_ENDING);
      await received.take(({ type }) => type === 'message.complete');
      assert.equal(transcript(received.all).text, `Before${numberedTokens(500).join('')}`);
    });

    test('readers that stop reading get merged deltas instead of being dropped', async () => {
      const { topic } = await newChat();
      const [socket, events] = [await server().connect(), await server().sse(`topics=${topic}`)];
      await Promise.all([socket.subscribe(topic), events.next('subscribed')]);
      socket.socket.pause();
      events.response.pause();
      // As envelopes these are some 15 MB: more than the socket buffers and the reader's budget together.
      const tokens = numberedTokens(25_000);
      await Promise.all(
        ['a', 'b'].map((id) => new Pipe(server(), topic, `id=${id}`).end(tokenLines(tokens))),
      );
      await server().publish(topic, null, { type: 'over' });
      socket.socket.resume();
      events.response.resume();
      for (const reader of [socket, events]) {
        await reader.message('over');
        for (const id of ['a', 'b']) assert.equal(transcript(reader.messages, id).text, tokens.join(''));
        assert.ok(reader.messages.length < tokens.length * 2);
      }
    });

    test('throttle_ms gives at most one delta in that time, and all the text', async () => {
      const { topic } = await newChat();
      const reader = await server().connect();
      await reader.subscribe(topic, { throttle_ms: 100 });
      const [pipe, tokens, startedAt] = [new Pipe(server(), topic), numberedTokens(50), Date.now()];
      for (const token of tokens) await setTimeout(5, pipe.write(chatTokens(token)));
      await pipe.end(CHAT_ENDING);
      await reader.message('message.complete');
      const deltas = typesOf(reader.messages).filter((type) => type === 'token').length;
      assert.ok(deltas <= (Date.now() - startedAt) / 100 + 1, `${deltas} deltas`);
      assert.equal(transcript(reader.messages).text, tokens.join(''));
    });
  },
  [0, 4],
);
