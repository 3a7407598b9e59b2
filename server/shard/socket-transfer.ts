import { Socket, type SocketConstructorOpts } from 'node:net';

/*
 * The one place that uses Node's private fields. Node can transfer a whole `Socket`, but the one that arrives
 * keeps its properties in a hash table: that costs over a kilobyte, and makes each write a tenth dearer. So
 * only the handle travels, and is wrapped as `net.Server` wraps it.
 */

/** A socket's handle, or the whole socket in a Node that no longer shows that. */
export type SentSocket = object;

/** A Node that can refuses this socket for being unconnected, and any other for being a socket. */
export function canTransferSockets(): boolean {
  const socket = new Socket();
  try {
    structuredClone(socket, { transfer: [socket as never] });
    return true;
  } catch (error) {
    return (error as NodeJS.ErrnoException).code === 'ERR_WORKER_HANDLE_NOT_TRANSFERABLE';
  }
}

/** `post` must transfer what it is given. If it throws, the socket is still the caller's. It must be unread. */
export function sendSocket(
  socket: Socket & { _handle?: object | null },
  post: (sent: SentSocket) => void,
): void {
  post(socket._handle ?? socket);
  socket._handle = null;
  socket.destroy();
}

export function adoptSocket(handle: SentSocket): Socket {
  if (handle instanceof Socket) return handle;
  const options = { handle, allowHalfOpen: true, pauseOnCreate: true, readable: true, writable: true };
  return new Socket(options as SocketConstructorOpts);
}
