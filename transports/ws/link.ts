import type { Duplex } from 'node:stream';
import type { WebSocket } from 'ws';

export interface LinkListener {
  /** A whole message. Its bytes are valid only during the call. */
  frame(bytes: Buffer, start: number, end: number): void;
  /** Anything at all has arrived. */
  heard(): void;
  closed(): void;
}

/** A WebSocket's input and its closing handshake. Output goes to `socket`, already framed. */
export class Link {
  readonly socket: Duplex;
  readonly #webSocket: WebSocket;
  readonly #listener: LinkListener;
  #waiting: Buffer[] | undefined;

  constructor(webSocket: WebSocket, socket: Duplex, listener: LinkListener) {
    this.socket = socket;
    this.#webSocket = webSocket;
    this.#listener = listener;
    webSocket.on('message', (data: Buffer) => this.#receive(data));
    webSocket.on('pong', () => listener.heard());
    webSocket.on('ping', () => listener.heard());
    webSocket.on('error', () => listener.closed());
    webSocket.on('close', () => listener.closed());
  }

  get isPaused(): boolean {
    return this.#waiting !== undefined;
  }

  pause(): void {
    this.#waiting ??= [];
    this.#webSocket.pause();
  }

  resume(): void {
    const waiting = this.#waiting ?? [];
    this.#waiting = undefined;
    for (const data of waiting) this.#receive(data);
    if (!this.isPaused) this.#webSocket.resume();
  }

  close(code: number, reason: string): void {
    this.#webSocket.resume();
    this.#webSocket.close(code, reason);
  }

  #receive(data: Buffer): void {
    this.#listener.heard();
    if (this.#waiting) this.#waiting.push(data);
    else this.#listener.frame(data, 0, data.length);
  }
}
