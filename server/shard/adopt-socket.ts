import { Socket, type SocketConstructorOpts } from 'node:net';

/**
 * Node builds a transferred socket in a way that makes V8 keep its properties in a hash table, which costs
 * over a kilobyte, and a search at each of the many accesses of a read or a write. So its handle moves to
 * an ordinary one, by the options that `net.Server` itself uses. The socket must be unread.
 */
export function adoptSocket(transferred: Socket): Socket {
  const shell = transferred as Socket & { _handle?: object | null };
  const { _handle: handle, allowHalfOpen } = shell;
  if (!handle) return transferred;
  shell._handle = null;
  const options = { handle, allowHalfOpen, pauseOnCreate: true, readable: true, writable: true };
  return new Socket(options as SocketConstructorOpts);
}
