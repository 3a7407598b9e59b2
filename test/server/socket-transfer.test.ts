import assert from 'node:assert/strict';
import { once } from 'node:events';
import { type AddressInfo, connect, createServer } from 'node:net';
import { text } from 'node:stream/consumers';
import { test } from 'node:test';
import { setFlagsFromString } from 'node:v8';
import { MessageChannel } from 'node:worker_threads';
import { adoptSocket, sendSocket } from '../../server/shard/socket-transfer.ts';

test('an adopted socket has fast properties, its unread bytes, and may answer after the client has ended', async (t) => {
  setFlagsFromString('--allow-natives-syntax');
  const hasFastProperties = new Function('value', 'return %HasFastProperties(value)');
  const { port1, port2 } = new MessageChannel();
  const server = createServer({ pauseOnConnect: true, allowHalfOpen: true }, (socket) =>
    sendSocket(socket, (sent) => port1.postMessage(sent, [sent as never])),
  );
  t.after(() => [server, port1].forEach((each) => each.close()));
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const client = connect((server.address() as AddressInfo).port, '127.0.0.1').end('early');

  const socket = adoptSocket((await once(port2, 'message'))[0]);
  assert.ok(hasFastProperties(socket));
  let heard = '';
  socket.on('data', (bytes) => (heard += bytes)).resume();
  await once(socket, 'end');
  socket.end(`${heard} answer`);
  assert.equal(await text(client), 'early answer');
});
