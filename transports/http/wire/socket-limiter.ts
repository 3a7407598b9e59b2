import type { Socket } from 'node:net';
import { Pacer } from '../../pacer.ts';

const ADMITTED_PER_TURN = 32;
/** A socket keeps its place this long. Otherwise newcomers could push each other out, and none get in. */
const FAIR_CHANCE_MS = 1000;
const WEIGH_INTERVAL_MS = 100;

export interface SocketLimits {
  readonly maxSockets: number;
  readonly maxPending: number;
  /** What all pending sockets together may have sent, since it may all be held as unfinished headers and frames. */
  readonly maxPendingBytes: number;
}

export interface SocketLimiterHost {
  serve(socket: Socket): void;
  /** Asks for sockets to be given up. */
  crowded(): void;
  /** A socket was closed for lack of room. */
  turnedAway(): void;
  /** Once for each socket that has arrived. */
  closed(): void;
}

/** A shard's sockets, and the bounds on the pending ones, which have not shown a valid token yet. */
export class SocketLimiter {
  readonly #limits: SocketLimits;
  readonly #host: SocketLimiterHost;
  readonly #sockets = new Set<Socket>();
  /** Sockets that wait here have not been read from. They count as pending. */
  readonly #queue = new Pacer(ADMITTED_PER_TURN);
  /** With the time at which each was taken up, oldest first. */
  readonly #pending = new Map<Socket, number>();
  #weighing: NodeJS.Timeout | undefined;
  /** One listener for all sockets: a closure for each would cost memory per connection. */
  readonly #onClose: (this: Socket) => void;

  constructor(limits: SocketLimits, host: SocketLimiterHost) {
    this.#limits = limits;
    this.#host = host;
    const forget = (socket: Socket): void => this.#forget(socket);
    this.#onClose = function () {
      forget(this);
    };
  }

  get socketCount(): number {
    return this.#sockets.size;
  }

  /** A socket with no room is closed unanswered: an `EventSource` tries again after that, but not after a 503. */
  arrive(socket: Socket): void {
    const hasRoom = this.#makeRoom();
    this.#sockets.add(socket.on('close', this.#onClose).on('error', ignore));
    if (hasRoom) this.#queue.run(() => this.#admit(socket));
    else this.#turnAway(socket);
  }

  /** A valid token has come over this socket. */
  recognize(socket: Socket): void {
    this.#pending.delete(socket);
  }

  destroyAll(): void {
    for (const socket of this.#sockets) socket.destroy();
  }

  #makeRoom(): boolean {
    const { maxSockets, maxPending } = this.#limits;
    if (this.#sockets.size >= maxSockets) this.#host.crowded();
    else if (this.#pending.size + this.#queue.waitingCount < maxPending) return true;
    const [oldest] = this.#pending;
    if (oldest === undefined || performance.now() - oldest[1] < FAIR_CHANCE_MS) return false;
    this.#turnAway(oldest[0]);
    return true;
  }

  #admit(socket: Socket): void {
    if (socket.destroyed) return;
    this.#pending.set(socket, performance.now());
    this.#host.serve(socket);
    this.#weighing ??= setInterval(() => this.#weigh(), WEIGH_INTERVAL_MS).unref();
  }

  /** Over the budget, those that have sent more than an equal share of it go, the oldest first, down to half. */
  #weigh(): void {
    const { maxPendingBytes } = this.#limits;
    if (this.#pending.size === 0) this.#weighing = void clearInterval(this.#weighing);
    let totalBytes = 0;
    for (const socket of this.#pending.keys()) totalBytes += socket.bytesRead;
    if (totalBytes <= maxPendingBytes) return;
    const shareBytes = maxPendingBytes / this.#pending.size;
    for (const socket of this.#pending.keys()) {
      if (socket.bytesRead <= shareBytes) continue;
      totalBytes -= socket.bytesRead;
      this.#turnAway(socket);
      if (totalBytes <= maxPendingBytes / 2) return;
    }
  }

  #turnAway(socket: Socket): void {
    this.#forget(socket);
    socket.destroy();
    this.#host.turnedAway();
  }

  #forget(socket: Socket): void {
    this.#pending.delete(socket);
    if (this.#sockets.delete(socket)) this.#host.closed();
  }
}

/** A socket's error is followed by its close, which is all that matters here. */
function ignore(): void {}
