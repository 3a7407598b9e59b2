import { STATUS_CODES } from 'node:http';
import type { Duplex } from 'node:stream';
import { ERROR_STATUS, RingcastError } from '../../core/errors.ts';
import { MAX_HEADER_BYTES } from './wire/limits.ts';

/** Closing with input unread resets the connection, and the client may then never see the answer. */
const LINGER_MS = 1000;

/** Answers with an error on a socket that has no `ServerResponse`, and closes it. */
export function refuseSocket(socket: Duplex, error: RingcastError, headers: readonly string[] = []): void {
  if (!socket.writable) return void socket.destroy();
  socket
    .on('error', () => {})
    .end(answerOf(error, ERROR_STATUS[error.code], headers), () => socket.destroy());
}

export function refuseSlowRequest(socket: Duplex): void {
  refuseSocket(socket, new RingcastError('timeout', 'The request headers took too long'));
}

/** For Node's `clientError`, which comes again for each further read of the request. */
export function refuseBrokenRequest(
  { code }: NodeJS.ErrnoException,
  socket: Duplex,
  isAnswering: boolean,
): void {
  if (socket.writableEnded) return;
  // A refusal must not land in the middle of a response.
  if (!socket.writable || isAnswering) return void socket.destroy();
  if (code === 'ERR_HTTP_REQUEST_TIMEOUT') return refuseSlowRequest(socket);
  if (code !== 'HPE_HEADER_OVERFLOW')
    return refuseSocket(socket, new RingcastError('invalid_request', `This is not valid HTTP/1.1 (${code})`));
  const error = new RingcastError(
    'invalid_request',
    `The URL and headers may have ${MAX_HEADER_BYTES} bytes`,
  );
  socket.end(answerOf(error, 431, []));
  setTimeout(() => socket.destroy(), LINGER_MS).unref();
}

function answerOf(error: RingcastError, status: number, headers: readonly string[]): string {
  const body = JSON.stringify(error);
  const head = [
    `HTTP/1.1 ${status} ${STATUS_CODES[status]}`,
    'Connection: close',
    'Content-Type: application/json; charset=utf-8',
    `Content-Length: ${Buffer.byteLength(body)}`,
    ...(error.retryAfterMs === undefined ? [] : [`Retry-After: ${Math.ceil(error.retryAfterMs / 1000)}`]),
    ...headers,
  ];
  return `${head.join('\r\n')}\r\n\r\n${body}`;
}
