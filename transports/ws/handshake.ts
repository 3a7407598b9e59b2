import crypto from 'node:crypto';
import type { IncomingMessage } from 'node:http';
import type { Duplex } from 'node:stream';
import { WebSocket, WebSocketServer } from 'ws';
import { RingcastError } from '../../core/errors.ts';
import { refuseSocket } from '../http/raw-refusal.ts';
import type { RequestHead } from '../http/wire/plain-upgrade.ts';

const KEY = /^[+/0-9A-Za-z]{22}==$/;
/** RFC 6455, 1.3. */
const KEY_SUFFIX = '258EAFA5-E914-47DA-95CA-C5AB0DC85B11';
const ANSWER = 'HTTP/1.1 101 Switching Protocols\r\nUpgrade: websocket\r\nConnection: Upgrade\r\n';

/** `ws` calls `setSocket` to start reading once it has answered a handshake. `Link` does that instead. */
class Unattached extends WebSocket {
  setSocket(): void {}
}

const server = new WebSocketServer({ noServer: true, clientTracking: false, WebSocket: Unattached });
// A client that asked for another version must be told which is spoken (RFC 6455, 4.4).
server.on('wsClientError', (error, socket) =>
  refuseSocket(socket, new RingcastError('invalid_request', error.message), ['Sec-WebSocket-Version: 13']),
);

/** Checks and answers an opening handshake, and calls back if the socket now speaks WebSocket. */
export function shakeHands(request: RequestHead, socket: Duplex, head: Buffer, done: () => void): void {
  const { method, headers } = request;
  const key = headers['sec-websocket-key'] ?? '';
  const isPlain =
    method === 'GET' &&
    KEY.test(key) &&
    headers['sec-websocket-version'] === '13' &&
    headers['sec-websocket-protocol'] === undefined;
  // `ws` would make a whole `WebSocket` for each, so it gets only those with something to negotiate or refuse.
  if (!isPlain || !socket.readable || !socket.writable)
    return server.handleUpgrade(request as IncomingMessage, socket, head, done);
  socket.write(`${ANSWER}Sec-WebSocket-Accept: ${sha1(key + KEY_SUFFIX)}\r\n\r\n`, 'latin1');
  done();
}

/** Node has `hash`, which needs no object, since 20.12. */
function sha1(text: string): string {
  return crypto.hash?.('sha1', text, 'base64') ?? crypto.createHash('sha1').update(text).digest('base64');
}
