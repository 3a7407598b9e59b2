import assert from 'node:assert/strict';
import { test } from 'node:test';
import { StreamDecoder } from '../../formats/decoder.ts';
import { FastPath } from '../../formats/fast-path.ts';
import { mutate } from '../fuzz/mutate.ts';
import { forSeeds } from '../support/random.ts';
import { CHAT_ENDING, chatTokens } from './support/bodies.ts';

const TOKENS = [
  'a',
  ' word',
  '',
  '\n\n',
  '"',
  '\\',
  'é',
  '日本語',
  '😀',
  '\ud83d',
  'data: ',
  'x'.repeat(9000),
];

function decodeFast(pieces: Buffer[]) {
  const decoder = new StreamDecoder();
  const fastPath = new FastPath(decoder);
  const events: object[] = [];
  let fast = 0;
  const writeTokens = (bytes: Buffer, bounds: readonly number[]) => {
    for (let at = 0; at < bounds.length; at += 2, fast++)
      events.push({ type: 'token', content: JSON.parse(`"${bytes.subarray(bounds[at], bounds[at + 1])}"`) });
  };
  for (const piece of pieces) fastPath.push(piece, { write: (event) => events.push(event), writeTokens });
  return { events: [...events, ...decoder.end()], fast };
}

function decode(body: Buffer) {
  const decoder = new StreamDecoder();
  return [...decoder.push(body), ...decoder.end()];
}

test('tokens are taken from the bytes once a chunk has shown their shape, escapes and padding included', () => {
  const padded = (token: string, n: number) =>
    Buffer.from(chatTokens(token).replace(/}\n\n$/, `,"obfuscation":"${'x'.repeat(n)}"}\n\n`));
  const opening = Buffer.concat(Array.from({ length: 50 }, (_, n) => padded('a', n)));
  const pieces = [opening, ...['b', '\n"', '日本語'].map(padded)];
  assert.deepEqual(decodeFast(pieces), { events: decode(Buffer.concat(pieces)), fast: 3 });
});

test('a token in \\u escapes is left to the decoder, so that it is kept in UTF-8', () => {
  const pieces = ['a', 'X'].map((token) => Buffer.from(chatTokens(token).replace('X', '\\u65e5')));
  assert.deepEqual(decodeFast(pieces), { events: decode(Buffer.concat(pieces)), fast: 0 });
});

test('the fast path gives what decoding gives, however a body is cut or damaged', async () => {
  let total = 0;
  await forSeeds(400, (random) => {
    const events = Array.from({ length: 40 }, () => Buffer.from(chatTokens(random.pick(TOKENS))));
    const at = 5 + random.below(35);
    events[at] = random.pick([
      mutate(random, events[at]),
      Buffer.from(random.pick(['event: error\n', 'data: [DONE]\n\n', ': ping\n\n', 'data: {\n', '\r'])),
    ]);
    const body = Buffer.concat([...events, Buffer.from(CHAT_ENDING)]);
    const { events: got, fast } = decodeFast(random.cut(body, random.pick([30, 600, 5000])));
    assert.deepEqual(got, decode(body));
    total += fast;
  });
  assert.ok(total > 1000, `only ${total} tokens took it`);
});
