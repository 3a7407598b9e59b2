import assert from 'node:assert/strict';
import { once } from 'node:events';
import { connect } from 'node:net';
import { after, before, test } from 'node:test';
import { Inbox } from '../support/inbox.ts';
import { serviceToken, startTestServer, type TestServer } from '../support/server.ts';

let server: TestServer;
before(async () => (server = await startTestServer()));
after(() => server.close());

/** A kept-alive connection that takes requests as text. */
function rawClient({ running }: TestServer) {
  const socket = connect(running.httpPort, '127.0.0.1').setEncoding('utf8');
  const chunks = new Inbox<string>();
  socket.on('data', (text: string) => chunks.push(text));
  return {
    socket,
    async ask(line: string, headers: string[] = [], body = ''): Promise<string> {
      const from = chunks.all.length;
      socket.write([`${line} HTTP/1.1`, 'Host: test', ...headers, '', body].join('\r\n'));
      await chunks.until(() => chunks.all.slice(from).join('').endsWith('}'));
      return chunks.all.slice(from).join('');
    },
  };
}

test('an offer of h2c is passed over, with a body or without, and the connection goes on', async () => {
  const { ask, socket } = rawClient(server);
  const offer = ['Connection: Upgrade, HTTP2-Settings', 'Upgrade: h2c', 'HTTP2-Settings: AAEAAEAA'];
  const post = [...offer, `Authorization: Bearer ${serviceToken}`];
  assert.match(await ask('GET /healthz', offer), /^HTTP\/1.1 200/);
  assert.match(
    await ask('POST /v1/topics/h2c/messages', [...post, 'Content-Length: 10'], '{"data":1}'),
    /"offset":1/,
  );
  const chunked = [...post, 'Transfer-Encoding: chunked'];
  assert.match(
    await ask('POST /v1/topics/h2c/messages', chunked, 'a\r\n{"data":2}\r\n0\r\n\r\n'),
    /"offset":2/,
  );
  socket.destroy();
});

test('a broken request is answered on a kept-alive connection as on a new one', async () => {
  for (const [line, status] of [
    [`GET /${'x'.repeat(70_000)}`, 431],
    [`GET /${'x'.repeat(2_000_000)}`, 431],
    ['NOT HTTP', 400],
  ] as const) {
    const { ask, socket } = rawClient(server);
    await ask('GET /healthz');
    assert.match(await ask(line), new RegExp(`^HTTP/1.1 ${status} `));
    socket.destroy();
  }
});

test('a broken request behind a response that is under way closes the connection, and adds nothing', async () => {
  const { socket } = rawClient(server);
  let heard = '';
  socket.on('data', (text) => (heard += text));
  socket.write(`GET /v1/subscribe?topics=a&token=${serviceToken} HTTP/1.1\r\nHost: test\r\n\r\n`);
  await once(socket, 'data');
  await once(socket.end('NOT HTTP\r\n\r\n'), 'close');
  assert.doesNotMatch(heard, /400 Bad Request/);
});

test('an idle connection outlasts a balancer of 600 s, or lasts KEEP_ALIVE_TIMEOUT', async () => {
  assert.equal((await server.http('GET', '/healthz')).headers.get('keep-alive'), 'timeout=620');
  await using brief = await startTestServer({ keepAliveTimeout: '100ms' });
  const { ask, socket } = rawClient(brief);
  await ask('GET /healthz');
  await once(socket, 'close');
});

test('a handshake of another version is told which one is spoken', async () => {
  const headers = ['Connection: Upgrade', 'Upgrade: websocket', `Sec-WebSocket-Key: ${'A'.repeat(22)}==`];
  const answer = await rawClient(server).ask('GET /ws', [...headers, 'Sec-WebSocket-Version: 14']);
  assert.match(answer, /^HTTP\/1.1 400 .*\r\nSec-WebSocket-Version: 13\r\n/s);
});

test('text that is not UTF-8 closes with 1007, and a character may span fragments', async () => {
  const frame = (data: Buffer) =>
    Buffer.concat([
      Buffer.from('{"type":"publish","ref":"r","topic":"utf","data":"'),
      data,
      Buffer.from('"}'),
    ]);
  const sendInTwo = ({ socket }: any, bytes: Buffer) => {
    socket.send(bytes.subarray(0, -3), { binary: false, fin: false });
    socket.send(bytes.subarray(-3), { binary: false });
  };
  const good = await server.connect();
  sendInTwo(good, frame(Buffer.from('€')));
  assert.equal((await good.frames.take(({ ref }) => ref === 'r')).offset, 1);

  for (const send of [
    ({ socket }: any) => socket.send(frame(Buffer.from([0xff])), { binary: false }),
    ({ socket }: any) => socket.send(Buffer.from('{"a"\xc3', 'latin1'), { binary: false }),
    (client: any) => sendInTwo(client, frame(Buffer.from([0xed, 0xa0, 0x80]))),
    ({ socket }: any) => socket.close(1000, Buffer.from([0xff])),
  ]) {
    const client = await server.connect();
    send(client);
    assert.equal((await client.closed).code, 1007);
  }
});
