import type { Server } from 'node:http';
import type { Socket } from 'node:net';

const MAX_CLAIM_BYTES = 4096;
const SOURCE_CHARACTERS = 12;

/**
 * Calls `take` with the first bytes of a socket, which goes on flowing: `take` must listen for more, or
 * pause it. A socket that ends without a byte is closed.
 */
export function onFirstRead(
  socket: Socket,
  timeoutMs: number,
  timedOut: (socket: Socket) => void,
  take: (bytes: Buffer) => void,
): void {
  const stopWaiting = (): void => {
    clearTimeout(timer);
    socket.off('data', onData).off('end', socket.destroy).off('close', stopWaiting);
  };
  const onData = (bytes: Buffer): void => {
    stopWaiting();
    take(bytes);
  };
  const timer = setTimeout(() => {
    stopWaiting();
    timedOut(socket);
  }, timeoutMs);
  socket.on('data', onData).on('end', socket.destroy).on('close', stopWaiting).resume();
}

/** Gives Node's HTTP server a flowing socket, and what has been read from it. */
export function handOver(server: Server, socket: Socket, bytes: Buffer): void {
  // Or else the stream would ask for more afterwards, and undo for good a pause that the request has asked for.
  socket.read(0);
  server.emit('connection', socket);
  socket.emit('data', bytes);
}

/**
 * Stops reading a socket, and returns a function that hands it over. That waits for `resume`, since the stream
 * starts flowing a tick later, and would then undo a pause that the request has asked for.
 */
export function handOverLater(server: Server, socket: Socket, bytes: Buffer): () => void {
  socket.pause().unshift(bytes);
  socket.once('resume', () => {
    const chunks: Buffer[] = [];
    for (let chunk: Buffer | null; (chunk = socket.read() as Buffer | null) !== null;) chunks.push(chunk);
    if (!socket.destroyed) handOver(server, socket, chunks.length === 1 ? chunks[0]! : Buffer.concat(chunks));
  });
  return () => socket.resume();
}

/**
 * Tells senders apart before anything is parsed, by the end of their tokens. It can only hold a request
 * back, so to make one up gains no more than to send none.
 */
export function claimedSource(bytes: Buffer): string {
  const header = bytes.indexOf('uthorization:');
  const start = header >= 0 ? header : bytes.indexOf('token=');
  if (start < 0) return '';
  const rest = bytes.toString('latin1', start, start + MAX_CLAIM_BYTES);
  return sourceOf(rest.split(header >= 0 ? '\r' : /[ &]/, 1)[0]!);
}

/** A part of the signature, which nobody but the token's holder knows. */
export function sourceOf(token: string): string {
  return token.slice(-SOURCE_CHARACTERS);
}
