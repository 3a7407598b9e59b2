import assert from 'node:assert/strict';
import { once } from 'node:events';
import { connect } from 'node:net';
import { after, before, test } from 'node:test';
import { readPlainUpgrade } from '../../transports/http/wire/plain-upgrade.ts';
import { frameTemplate } from '../../bench/wire/websocket.ts';
import { eventually } from '../support/inbox.ts';
import { serviceToken, startTestServer, type TestServer } from '../support/server.ts';

let server: TestServer;
before(async () => (server = await startTestServer({ workers: 0, corsOrigins: 'https://app.example' })));
after(() => server.close());

/** The key and its answer are the example of RFC 6455. */
const USUAL = {
  Host: 'test',
  Connection: 'Upgrade',
  Upgrade: 'websocket',
  'Sec-WebSocket-Key': 'dGhlIHNhbXBsZSBub25jZQ==',
  'Sec-WebSocket-Version': '13',
};
const ACCEPTED = /^HTTP\/1.1 101 .*\r\nSec-WebSocket-Accept: s3pPLMBiTxaQ9kYGzzhZRbK\+xOo=\r\n/s;

function handshake(headers: object = {}, line = 'GET /ws HTTP/1.1'): string {
  const given = Object.entries({ ...USUAL, ...headers }).filter(([, value]) => value !== undefined);
  return [line, ...given.map(([name, value]) => `${name}: ${value}`), '', ''].join('\r\n');
}

/** With `asSecond`, a request goes before it, so that Node's parser has the socket. */
async function answerTo(request: string | Buffer, asSecond: boolean, awaited = '\r\n\r\n'): Promise<string> {
  const socket = connect(server.running.httpPort, '127.0.0.1').setEncoding('latin1');
  if (asSecond) {
    socket.write('HEAD /healthz HTTP/1.1\r\nHost: test\r\n\r\n');
    await once(socket, 'data');
  }
  let heard = '';
  socket.on('data', (text) => (heard += text)).write(request);
  await eventually(() => heard.includes(awaited));
  socket.destroy();
  return heard.slice(0, heard.indexOf('\r\n\r\n') + 2).replace(/\r\nDate: .*/, '');
}

test('a handshake gets the same answer in a first read as from the HTTP parser', async () => {
  const cases: [request: string, answer: RegExp, isPlain: boolean][] = [
    [handshake(), ACCEPTED, true],
    [
      handshake({ Connection: 'keep-alive, Upgrade', Upgrade: 'WebSocket', Cookie: 'a=b: c' }),
      ACCEPTED,
      true,
    ],
    [handshake({ Host: undefined, hOST: '  test  ', Origin: 'http://test' }), ACCEPTED, true],
    [handshake({ Origin: 'https://app.example', 'X-Empty': '' }), ACCEPTED, true],
    [handshake({ Origin: 'https://other.example' }), /^HTTP\/1.1 403/, true],
    [handshake({ 'Sec-WebSocket-Protocol': 'one, two' }), /\r\nSec-WebSocket-Protocol: one\r\n/, true],
    [handshake({ 'Sec-WebSocket-Version': '8' }), ACCEPTED, true],
    [handshake({ 'Sec-WebSocket-Key': 'short' }), /^HTTP\/1.1 400/, true],
    [handshake({}, 'GET /elsewhere HTTP/1.1'), /^HTTP\/1.1 404/, true],
    [handshake({ Origin: 'https://other.example', origin: 'https://app.example' }), /^HTTP\/1.1 403/, false],
    [handshake({ Connection: 'keep-alive' }), /^HTTP\/1.1 400/, false],
    [handshake({ Connection: 'TE, Upgrade' }), ACCEPTED, false],
    [handshake({ 'Content-Length': '0' }), ACCEPTED, false],
    [handshake({ Cookie: 'é' }), ACCEPTED, false],
    [handshake({ Cookie: 'x'.repeat(9000) }), ACCEPTED, false],
    [handshake({ 'Bad Name': 'x' }), /^HTTP\/1.1 400/, false],
    [handshake({}, 'POST /ws HTTP/1.1'), /^HTTP\/1.1 400/, false],
  ];
  for (const [request, expected, isPlain] of cases) {
    const [first, second] = await Promise.all([answerTo(request, false), answerTo(request, true)]);
    assert.match(first, expected, request);
    assert.equal(first, second, request);
    assert.equal(readPlainUpgrade(Buffer.from(request), undefined as never) !== undefined, isPlain, request);
  }
});

test('a token is read from the URL, a header, or a frame that comes with the handshake', async () => {
  const { bytes } = frameTemplate(JSON.stringify({ type: 'auth', token: serviceToken }));
  for (const request of [
    handshake({}, `GET /ws?token=${serviceToken} HTTP/1.1`),
    handshake({ Authorization: `Bearer ${serviceToken}` }),
    Buffer.concat([Buffer.from(handshake()), bytes]),
  ])
    assert.match(await answerTo(request, false, '"auth.ok"'), ACCEPTED);
});

test('a socket that ends without a byte is closed at once', async () => {
  await once(connect(server.running.httpPort, '127.0.0.1').end().resume(), 'close');
});
