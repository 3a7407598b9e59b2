import assert from 'node:assert/strict';
import { once } from 'node:events';
import { createServer } from 'node:http';
import { test } from 'node:test';
import { setImmediate } from 'node:timers/promises';
import fc from 'fast-check';
import { WebSocketServer } from 'ws';
import { EventStreamLink } from '../../bench/wire/event-stream.ts';
import { BLANK_STAMP, StampScanner, writeStamp } from '../../bench/wire/stamp.ts';
import { WebSocketLink } from '../../bench/wire/websocket.ts';

function stamp(number) {
  const bytes = Buffer.from(BLANK_STAMP);
  writeStamp(bytes, 0, number);
  return bytes.toString();
}

function collector(count) {
  const { promise, resolve, reject } = Promise.withResolvers();
  const numbers = [];
  const listener = {
    read() {},
    stamp: (number) => numbers.push(number) === count && resolve(numbers),
    broken: reject,
  };
  return { listener, numbers: promise };
}

function assertScansExactly(message) {
  const messages = fc.array(message, { maxLength: 60, size: 'max' });
  const property = fc.property(messages, fc.integer({ min: 1, max: 3000 }), (messages, readBytes) => {
    let number = 0;
    const sent = messages.map(({ step }) => (number += step));
    const bytes = Buffer.from(messages.map(({ filler }, index) => filler + stamp(sent[index])).join(''));
    const found = [];
    const scanner = new StampScanner({ stamp: (each) => found.push(each) });
    // One buffer for all reads, as on a socket: what an earlier read left in it must not be seen.
    const buffer = Buffer.alloc(readBytes);
    for (let start = 0; start < bytes.length; start += readBytes) {
      const size = bytes.copy(buffer, 0, start);
      scanner.rewind(size);
      scanner.scan(buffer, 0, size >> 1);
      scanner.scan(buffer, size >> 1, size);
    }
    assert.deepEqual(found, sent);
  });
  fc.assert(property, { seed: 8, numRuns: 1000 });
}

const ENVELOPE = 'x'.repeat(191);

test('the scanner finds every stamp, repeats too, wherever the reads are cut', () => {
  const twoEnvelopes = ENVELOPE + 'x'.repeat(200);
  const filler = fc.constantFrom(
    ENVELOPE,
    ENVELOPE,
    `${ENVELOPE}x`,
    twoEnvelopes,
    `${ENVELOPE}\`no stamp\`"`,
  );
  assertScansExactly(fc.record({ step: fc.constantFrom(1, 1, 1, 0, 0, 2, 1000, 5_000_000), filler }));
});

test('the scanner finds the stamps of tokens that were merged into one message', () => {
  assertScansExactly(fc.record({ step: fc.constant(1000), filler: fc.constantFrom('', '', '', ENVELOPE) }));
});

test('WebSocket frames of every length form are read, and pings answered', async (t) => {
  const server = new WebSocketServer({ host: '127.0.0.1', port: 0 });
  t.after(() => server.close());
  await once(server, 'listening');
  const sizes = [0, 0x60 - 9, 116, 117, 0x6060 - 9, 70_000, 3_000_000, 0];
  const { listener, numbers } = collector(sizes.length);
  const [link, [socket]] = await Promise.all([
    WebSocketLink.open(new URL(`ws://127.0.0.1:${server.address().port}`), listener),
    once(server, 'connection'),
  ]);
  t.after(() => link.close());
  sizes.forEach((size, number) => socket.send('@'.repeat(size) + stamp(number)));
  assert.deepEqual(await numbers, [...sizes.keys()]);
  socket.ping('alive?');
  assert.equal(String(await once(socket, 'pong')), 'alive?');
});

async function serve(t, handler) {
  const server = createServer(handler).listen(0, '127.0.0.1');
  t.after(() => server.close().closeAllConnections());
  await once(server, 'listening');
  return new URL(`http://127.0.0.1:${server.address().port}`);
}

test('a stamp is read across the chunks of an event stream', async (t) => {
  let stream;
  const url = await serve(t, (_request, response) => (stream = response).write('event: subscribed\n\n'));
  const { listener, numbers } = collector(2);
  const link = await EventStreamLink.open(url, {}, listener, 'subscribed');
  for (const piece of `data: ${stamp(171)}\n\ndata: ${stamp(3000)}\n\n`.match(/.{1,3}/gs)) {
    stream.write(piece);
    await setImmediate();
  }
  assert.deepEqual(await numbers, [171, 3000]);
  link.close();
});

test('a refused subscription is reported with the answer', async (t) => {
  const url = await serve(t, (_request, response) => response.writeHead(401).end('invalid_token'));
  const listener = { read() {}, stamp() {}, broken() {} };
  await assert.rejects(EventStreamLink.open(url, {}, listener, 'subscribed'), /401 Unauthorized/);
});
