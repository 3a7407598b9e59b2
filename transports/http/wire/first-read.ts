import type { Socket } from 'node:net';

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
