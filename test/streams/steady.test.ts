import assert from 'node:assert/strict';
import { test } from 'node:test';
import { setTimeout } from 'node:timers/promises';
import { onEveryShape } from '../support/server.ts';
import { newChat, stateOf } from './support/pipe.ts';

// Deltas that follow one another singly take a shorter way through a topic. None of this may depend on that.
onEveryShape(
  { streamMaxBytes: '3000', streamIdleTimeout: '1s' },
  (server) => {
    async function steadyStream() {
      const { topic, owner } = await newChat();
      const [reader, producer] = [await server().connect(owner), await server().connect()];
      const send = (type: string, data = {}, from = producer) =>
        from.publish(topic, { stream_id: 's', ...data }, { message_type: type });
      const token = (content: string) => send('token', { content });
      await reader.subscribe(topic);
      await send('stream.start');
      for (const content of 'abc') await token(content);
      return { topic, reader, send, token };
    }

    test('a reader that resumes in their midst gets just the rest', async () => {
      const { topic, reader, token } = await steadyStream();
      const { epoch, offset } = await token('d');
      await server().publish(topic, 'aside');
      for (const content of 'efg') await token(content);
      const { history, positions } = await (
        await server().connect()
      ).subscribe(topic, {
        resume: { [topic]: { epoch, offset } },
      });
      assert.deepEqual(
        history.map(({ data }: any) => data.content ?? data),
        ['aside', 'efg'],
      );
      assert.equal(positions[topic].offset, offset + 4);
      assert.equal((await reader.subscribe(topic)).positions[topic].offset, offset + 4);
    });

    test('they end at the limit of size', async () => {
      const { topic, token } = await steadyStream();
      let reply;
      for (let count = 0; count < 200 && !reply?.code; count++) reply = await token('x'.repeat(20));
      assert.equal(reply.code, 'stream_too_large');
      const { status, content } = await stateOf(server(), topic);
      assert.equal(status, 'failed');
      assert.ok(content.length > 2500 && content.length <= 3000, `${content.length} bytes were kept`);
    });

    test('they keep their stream alive, which stalls once they stop', async () => {
      const { reader, token } = await steadyStream();
      for (let count = 0; count < 8; count++) {
        await setTimeout(200);
        assert.equal((await token('.')).code, undefined);
      }
      assert.equal((await reader.message('stream.error')).data.code, 'stream_stalled');
    });

    test('a retry shuts the next one out', async () => {
      const { topic, send, token } = await steadyStream();
      const retry = await server().connect();
      await send('stream.start', {}, retry);
      assert.equal((await token('late')).code, 'stream_superseded');
      for (const content of 'new') await send('token', { content }, retry);
      assert.equal((await token('late')).code, 'stream_superseded');
      assert.equal((await stateOf(server(), topic)).content, 'new');
    });
  },
  [0, 4],
);
