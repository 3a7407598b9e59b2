import { STATUS_CODES } from 'node:http';
import type { Duplex } from 'node:stream';
import { ERROR_STATUS, type RingcastError } from '../../core/errors.ts';

/** Answers with an error on a socket that has no `ServerResponse`, and closes it. */
export function refuseSocket(
  socket: Duplex,
  error: RingcastError,
  status: number = ERROR_STATUS[error.code],
): void {
  if (!socket.writable) return void socket.destroy();
  const body = JSON.stringify(error);
  const head = [
    `HTTP/1.1 ${status} ${STATUS_CODES[status]}`,
    'Connection: close',
    'Content-Type: application/json; charset=utf-8',
    `Content-Length: ${Buffer.byteLength(body)}`,
    ...(error.retryAfterMs === undefined ? [] : [`Retry-After: ${Math.ceil(error.retryAfterMs / 1000)}`]),
  ];
  socket.on('error', () => {}).end(`${head.join('\r\n')}\r\n\r\n${body}`, () => socket.destroy());
}
