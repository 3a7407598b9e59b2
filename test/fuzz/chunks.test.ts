import assert from 'node:assert/strict';
import { once } from 'node:events';
import { createServer } from 'node:http';
import { Duplex } from 'node:stream';
import { test } from 'node:test';
import { setImmediate } from 'node:timers/promises';
import { ChunkShortcut } from '../../transports/http/wire/chunk-shortcut.ts';
import { forSeeds, type Random } from '../support/random.ts';
import { mutate } from './mutate.ts';

const HEAD = 'POST /first HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n\r\n';
const NEXT = 'POST /second HTTP/1.1\r\nHost: a\r\nContent-Length: 4\r\n\r\nmine';
const chunk = (data: string) => `${data.length.toString(16)}\r\n${data}\r\n`;

/** What Node's server makes of these reads, on a socket that delivers them exactly as they are cut. */
async function serve(reads: (string | Buffer)[], takeAfter: number, pauses = false) {
  const seen = { requests: [] as any[], pieces: 0, broke: false };
  const socket = new Duplex({ read() {}, write: (_bytes, _encoding, done) => done() });
  let first: any;
  const server = createServer((request, response) => {
    const entry = { url: request.url, body: '', trailers: undefined as unknown };
    first ??= request;
    seen.requests.push(entry);
    request.on('error', () => {});
    request.on('data', (piece) => {
      entry.body += piece.toString('latin1');
      if (++seen.pieces % 3 === 0 && pauses) void setImmediate(request.pause()).then(() => request.resume());
    });
    request.on('end', () => ((entry.trailers = request.rawTrailers), response.end()));
  });
  server.on('clientError', () => ((seen.broke = true), socket.destroy()));
  server.emit('connection', socket);
  for (const [index, read] of [HEAD, ...reads].entries()) {
    socket.push(Buffer.from(read));
    await setImmediate();
    if (index === takeAfter) ChunkShortcut.take(first);
  }
  for (let turns = pauses ? 100 : 1; turns > 0; turns--) await setImmediate();
  socket.destroy();
  return seen;
}

/** Chunks whose data looks like chunks, cut mostly where a line ends. */
function misleadingReads(random: Random): Buffer[] {
  const data = (depth: number): string =>
    depth === 0
      ? random.pick(['a', 'token', '\r\n', '3\r\n', 'x'.repeat(random.below(40_000) + 1)])
      : Array.from({ length: 1 + random.below(3) }, () => chunk(data(random.below(depth)))).join('');
  const chunks = Array.from({ length: 12 }, () =>
    random.chance(0.1) ? '1;a=b\r\nx\r\n' : chunk(data(random.below(3))),
  );
  const lines = [...chunks, random.pick(['0\r\n\r\n', '0\r\nX: y\r\n\r\n']), NEXT].flatMap((text) =>
    random.chance(0.6) ? [text] : text.split(/(?<=\n)/),
  );
  const reads = [''];
  for (const line of lines) {
    reads[reads.length - 1] += line;
    if (random.chance(0.6)) reads.push('');
  }
  return reads.filter(Boolean).map((read) => Buffer.from(read));
}

test('the chunks of one read reach the request as one piece', async () => {
  const reads = [chunk('a'), chunk('b') + chunk('c') + chunk('d'), `0\r\n\r\n${NEXT}`];
  const { requests, pieces } = await serve(reads, 0);
  assert.deepEqual(
    requests.map(({ body }) => body),
    ['abcd', 'mine'],
  );
  assert.equal(pieces, 3);
});

test('a read that looks like a chunk from the middle of another is not taken for one', async () => {
  const lookalike = chunk('a\r\na\r\na\r\na');
  const reads = ['a\r\n', lookalike, chunk('12345'), '\r\n0\r\n\r\n', NEXT];
  assert.deepEqual((await serve(reads, 1)).requests, (await serve(reads, -1)).requests);
});

test('what a paused socket holds when it is reset still reaches the request', async () => {
  const socket = new Duplex({ read() {}, write: (_bytes, _encoding, done) => done() });
  const server = createServer();
  server.emit('connection', socket);
  socket.push(HEAD);
  const [request] = await once(server, 'request');
  ChunkShortcut.take(request.on('error', () => {}).pause());
  for (const read of [chunk('a'), chunk('b'.repeat(100_000)), chunk('c'), '0\r\n\r\n'])
    await setImmediate(socket.push(read));
  assert.ok(socket.readableLength > 0);
  await setImmediate(socket.destroy(new Error('Reset')));
  assert.deepEqual([request.complete, request.readableLength], [true, 100_002]);
});

test('with the shortcut, a body and the next request are what the parser alone makes of them', () =>
  forSeeds(150, async (random) => {
    const reads = misleadingReads(random);
    const alone = await serve(reads, -1);
    assert.equal(alone.requests[1].body, 'mine');
    assert.deepEqual((await serve(reads, random.below(6), random.chance(0.5))).requests, alone.requests);
  }));

test('with the shortcut, what the parser alone refuses is refused', () =>
  forSeeds(150, async (random) => {
    const reads = Array.from({ length: 6 }, () => Buffer.from(chunk('one') + chunk('0123456789ab')));
    reads[3] = mutate(random, reads[3]);
    const [alone, shortened] = [await serve(reads, -1), await serve(reads, 0)];
    assert.equal(shortened.broke, alone.broke);
    assert.deepEqual(shortened.requests, alone.requests);
  }));
