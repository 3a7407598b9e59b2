import assert from 'node:assert/strict';
import { describe, test } from 'node:test';
import { startTestServer } from '../support/server.ts';
import { CHAT_ENDING, chatTokens } from './support/bodies.ts';
import { holds, Pipe, stateOf } from './support/pipe.ts';
import { numberedTokens } from './support/transcript.ts';

for (const workers of [0, 4]) {
  describe(`WORKERS=${workers}`, { concurrency: workers === 0 }, () => {
    test('a silent producer fails; keepalives put that off, but not past the longest duration', async () => {
      await using server = await startTestServer({
        workers,
        streamIdleTimeout: '1500ms',
        streamMaxDuration: '2500ms',
        requestTimeout: '1s',
      });
      const [silent, alive] = ['silent', 'alive'].map((topic) =>
        new Pipe(server, topic).write(chatTokens('Hi')),
      );
      const timer = setInterval(() => alive.write(': keepalive\n\n'), 50);
      const answers = await Promise.all([silent.answer, alive.answer]).finally(() => clearInterval(timer));
      assert.deepEqual(
        answers.map(({ code }) => code),
        ['stream_stalled', 'stream_too_long'],
      );
      assert.equal((await stateOf(server, 'silent')).content, 'Hi');
    });

    test('too much text, and too many open streams, are refused with the limit', async () => {
      await using server = await startTestServer({
        workers,
        streamMaxBytes: '20000',
        streamMaxOpenPerTopic: 2,
      });
      const tokens = numberedTokens(10_000);
      const { code, message } = await new Pipe(server, 'big').write(chatTokens(...tokens)).answer;
      assert.equal(code, 'stream_too_large');
      assert.match(message, /20000 bytes/);
      const { status, content } = await stateOf(server, 'big');
      assert.equal(status, 'failed');
      assert.ok(tokens.join('').startsWith(content) && content.length > 15_000 && content.length <= 20_000);

      const open = ['a', 'b'].map((id) => new Pipe(server, 'busy', `id=${id}`).write('Hi'));
      for (const id of ['a', 'b']) await holds(server, 'busy', 'Hi', id);
      const refusal = await new Pipe(server, 'busy', 'id=c').answer;
      assert.deepEqual([refusal.http, refusal.code], [429, 'stream_limit']);
      assert.equal(
        (await new Pipe(server, 'busy', 'id=a').end('A retry takes no second place')).status,
        'completed',
      );
      assert.equal((await new Pipe(server, 'busy', 'id=c').end('Room again')).status, 'completed');
      await open[1].end();
    });
  });
}

test('the server refuses streams past its own limit', async () => {
  await using server = await startTestServer({ streamMaxOpen: 1 });
  const pipe = new Pipe(server, 'one').write('Hi');
  await holds(server, 'one', 'Hi');
  assert.equal((await new Pipe(server, 'two').answer).code, 'stream_limit');
  await pipe.end();
});

test('a stream counts once against the rate limit', async () => {
  await using server = await startTestServer({ rateLimitService: 2 });
  assert.equal(
    (await new Pipe(server, 'a').end(chatTokens(...numberedTokens(500)) + CHAT_ENDING)).status,
    'completed',
  );
  const answers = await Promise.all(Array.from({ length: 20 }, () => new Pipe(server, 'a', '').end('Hi')));
  assert.deepEqual(
    new Set(answers.map(({ status, code }) => code ?? status)),
    new Set(['completed', 'rate_limited']),
  );
});

test('an answer may be far longer than one message', async () => {
  await using server = await startTestServer({ workers: 2 });
  const reader = await server.connect();
  await reader.subscribe('long');
  const text = 'A line of text.\n'.repeat(150_000);
  assert.equal((await new Pipe(server, 'long').end(text)).status, 'completed');
  assert.ok((await reader.message('message.complete')).data.content === text);
});

test('a server that stops ends its streams for producers and readers', async () => {
  await using server = await startTestServer({ workers: 2 });
  const reader = await server.sse('/v1/subscribe?topics=a');
  await reader.next('subscribed');
  const pipe = new Pipe(server, 'a').write('Hi');
  await reader.message('token');
  await server.running.close();
  assert.equal((await pipe.answer).code, 'unavailable');
  assert.equal((await reader.message('stream.error')).data.code, 'unavailable');
});
