import type { IncomingMessage } from 'node:http';
import type { Duplex } from 'node:stream';
import { WebSocket, WebSocketServer } from 'ws';
import { RingcastError } from '../../core/errors.ts';
import { refuseSocket } from '../http/raw-refusal.ts';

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
export function shakeHands(request: IncomingMessage, socket: Duplex, head: Buffer, done: () => void): void {
  server.handleUpgrade(request, socket, head, done);
}
