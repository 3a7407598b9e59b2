import { type ClientRequest, request } from 'node:http';
import { connect, type Socket } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { WebSocket } from 'ws';

/** More than a user may have, so that the limits are met. */
const MAX_SOCKETS = 130;
const MAX_REQUESTS = 600;
/** The load itself must stay bounded while the server holds its input back. */
const MAX_UNSENT_BYTES = 2 ** 21;
const ANSWER_WAIT_MS = 300;
const CODE = /"code":"(\w+)"/;

export interface Line {
  readonly socket: WebSocket;
  /** For bytes that no WebSocket client would send. */
  readonly raw: Socket;
}

/** One user's sockets and requests to a server on loopback. It keeps what it opens until it needs the room. */
export class BadTenant {
  readonly token: string;
  /** How often the server answered with each error code. */
  readonly refusals: Record<string, number> = {};
  readonly #port: number;
  readonly #lines = new Set<Line>();
  readonly #raws = new Set<Socket>();
  readonly #opening = new Set<WebSocket>();
  readonly #requests = new Set<ClientRequest>();
  #isStopped = false;

  constructor(port: number, token: string) {
    this.#port = port;
    this.token = token;
  }

  /** Absent if the handshake is refused. */
  async connect(path = `/ws?token=${this.token}`): Promise<Line | undefined> {
    if (this.#isStopped) return undefined;
    if (this.#lines.size >= MAX_SOCKETS) this.#drop([...this.#lines][0]!);
    const socket = new WebSocket(`ws://127.0.0.1:${this.#port}${path}`, {
      skipUTF8Validation: true,
      maxPayload: 0,
    });
    const [oldest] = this.#opening;
    if (this.#opening.add(socket).size > MAX_REQUESTS && this.#opening.delete(oldest!)) oldest!.terminate();
    socket.on('message', (bytes: Buffer) => this.#note(bytes));
    const line = await new Promise<Line | undefined>((resolve) => {
      socket.once('upgrade', (response) =>
        socket.once('open', () => resolve({ socket, raw: response.socket })),
      );
      socket.on('error', () => resolve(undefined));
    });
    this.#opening.delete(socket);
    if (line === undefined || this.#isStopped) return void socket.terminate();
    this.#lines.add(line);
    socket.once('close', () => this.#lines.delete(line));
    return line;
  }

  send(line: Line | undefined, frame: object | Buffer): void {
    if (line?.socket.readyState !== WebSocket.OPEN || line.socket.bufferedAmount > MAX_UNSENT_BYTES) return;
    line.socket.send(Buffer.isBuffer(frame) ? frame : JSON.stringify(frame));
  }

  /** Sends frames, and waits a little for an answer to begin. */
  async ask(line: Line | undefined, ...frames: object[]): Promise<void> {
    for (const frame of frames) this.send(line, frame);
    if (line)
      await Promise.race([
        new Promise((resolve) => line.socket.once('message', resolve)),
        sleep(ANSWER_WAIT_MS),
      ]);
  }

  /** For the caller to write and end. Unless it `reads`, the answer is left in the socket. */
  open(method: string, path: string, headers: Record<string, string> = {}, reads = true): ClientRequest {
    const [oldest] = this.#requests;
    if (this.#requests.size >= MAX_REQUESTS && this.#requests.delete(oldest!)) oldest!.destroy();
    const options = { host: '127.0.0.1', port: this.#port, method, path, agent: false };
    const call = request({ ...options, headers: { authorization: this.token, ...headers } });
    this.#requests.add(call.on('error', () => {}).once('close', () => this.#requests.delete(call)));
    call.once('response', (response) => {
      response.on('error', () => {});
      if (reads) response.once('data', (bytes: Buffer) => this.#note(bytes)).resume();
    });
    return this.#isStopped ? call.destroy() : call;
  }

  /** A socket that begins with these bytes, and whose answers are thrown away. */
  raw(first: string): Socket {
    const [oldest] = this.#raws;
    if (this.#raws.size >= MAX_SOCKETS && this.#raws.delete(oldest!)) oldest!.destroy();
    const socket = connect(this.#port, '127.0.0.1').on('error', () => {});
    this.#raws.add(socket.once('close', () => this.#raws.delete(socket)).resume());
    socket.write(first);
    return this.#isStopped ? socket.destroy() : socket;
  }

  /** Drops each socket and request for which `isMeant` says so. */
  leave(isMeant: () => boolean): void {
    for (const line of this.#lines) if (isMeant()) this.#drop(line);
    for (const call of [...this.#requests, ...this.#raws]) if (isMeant()) call.destroy();
  }

  stop(): void {
    this.#isStopped = true;
    this.leave(() => true);
    for (const socket of this.#opening) socket.terminate();
  }

  #drop(line: Line): void {
    this.#lines.delete(line);
    line.socket.terminate();
  }

  #note(bytes: Buffer): void {
    const code = CODE.exec(bytes.toString('latin1', 0, 100))?.[1]?.toLowerCase();
    if (code !== undefined) this.refusals[code] = (this.refusals[code] ?? 0) + 1;
  }
}
