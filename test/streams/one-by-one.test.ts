import assert from 'node:assert/strict';
import { test } from 'node:test';
import { onEveryShape } from '../support/server.ts';
import type { SocketClient } from '../support/socket-client.ts';
import { newChat, Pipe, stateOf } from './support/pipe.ts';
import { numberedTokens, transcript, typesOf } from './support/transcript.ts';

onEveryShape(
  {},
  (server) => {
    async function chat() {
      const { topic, owner } = await newChat();
      const reader = await server().connect(owner);
      await reader.subscribe(topic);
      const overSocket = (producer: SocketClient, type: string, data = {}) =>
        producer.publish(topic, { stream_id: 's', ...data }, { message_type: type });
      const overRest = async (producer: string, type: string, data = {}) => {
        const options = {
          body: { type, data: { stream_id: 's', ...data } },
          headers: { 'ringcast-producer': producer },
        };
        return (await server().http('POST', `/v1/topics/${topic}/messages`, options)).json;
      };
      return { topic, reader, overSocket, overRest };
    }

    test('messages published without waiting make one stream, which replays merged and takes nothing after its ending', async () => {
      const { topic, reader, overSocket } = await chat();
      const [producer, tokens] = [await server().connect(), numberedTokens(300)];
      await Promise.all([
        overSocket(producer, 'stream.start'),
        ...tokens.map((content, index) => overSocket(producer, 'token', { content, index })),
        overSocket(producer, 'message.complete', { content: tokens.join('') }),
      ]);
      await reader.message('message.complete');
      assert.equal(transcript(reader.messages).text, tokens.join(''));
      assert.equal((await overSocket(producer, 'token', { content: 'late' })).code, 'stream_ended');
      const { history } = await reader.subscribe(topic, { since: 0 });
      assert.deepEqual([history.length, transcript(history).text], [3, tokens.join('')]);
    });

    test('a token with no stream_id is just a message', async () => {
      const { topic, reader } = await chat();
      for (const content of ['a', 'b']) await server().publish(topic, { content }, { type: 'token' });
      assert.deepEqual(
        (await reader.subscribe(topic, { since: 0 })).history.map(({ data }: any) => data),
        [{ content: 'a' }, { content: 'b' }],
      );
    });

    test('stop reaches a WebSocket producer on its own connection, and a REST producer with its next publish', async () => {
      const { topic, reader, overSocket, overRest } = await chat();
      const producer = await server().connect();
      await overSocket(producer, 'stream.start');
      await reader.request({ type: 'cancel', topic, stream_id: 's', reason: 'enough' });
      assert.deepEqual(await producer.next('stream.cancelled'), {
        type: 'stream.cancelled',
        topic,
        stream_id: 's',
        reason: 'enough',
      });
      assert.equal((await overSocket(producer, 'token', { content: 'a' })).code, 'stream_cancelled');
      assert.equal((await overRest('one', 'token', { content: 'a' })).code, 'stream_cancelled');
    });

    test('each retry shuts out the producer before it, of whatever kind', async () => {
      const { topic, reader, overSocket, overRest } = await chat();
      const pipe = new Pipe(server(), topic).write('First');
      await reader.message('token');
      const producer = await server().connect();
      await overSocket(producer, 'stream.start');
      assert.equal((await pipe.answer).code, 'stream_superseded');
      await overSocket(producer, 'token', { content: 'Second' });
      await overRest('one', 'stream.reset');
      await producer.next('stream.superseded');
      assert.equal((await overSocket(producer, 'token', { content: '!' })).code, 'stream_superseded');
      await overRest('two', 'stream.start');
      assert.equal((await overRest('one', 'message.complete')).code, 'stream_superseded');
      await overRest('two', 'token', { content: 'Last' });
      await overRest('two', 'message.complete');
      await reader.message('message.complete');
      assert.equal(transcript(reader.messages).text, 'Last');
      assert.equal(typesOf(reader.messages).filter((type) => type === 'stream.reset').length, 3);
      assert.equal((await stateOf(server(), topic)).content, 'Last');
    });

    test('a WebSocket producer that leaves ends its stream, unless it comes back', async () => {
      const [resumed, abandoned] = [await chat(), await chat()];
      const producer = await server().connect();
      for (const { overSocket } of [resumed, abandoned])
        await overSocket(producer, 'token', { content: 'a' });
      const successor = await server().connect();
      await producer.close();
      const timer = setInterval(() => void resumed.overSocket(successor, 'token', { content: '' }), 200);
      const ending = await abandoned.reader.message('stream.error').finally(() => clearInterval(timer));
      assert.equal(ending.data.code, 'producer_disconnected');
      assert.equal((await resumed.overSocket(successor, 'message.complete')).type, 'published');
    });
  },
  [0, 4],
);
