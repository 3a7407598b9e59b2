import { once } from 'node:events';
import { type ClientOptions, WebSocket } from 'ws';
import { Inbox } from './inbox.ts';

/** A raw client of the WebSocket protocol. */
export class SocketClient {
  readonly socket: WebSocket;
  readonly frames = new Inbox<any>();
  /** Each frame's text, in the order of `frames.all`. */
  readonly texts: string[] = [];
  readonly closed: Promise<{ code: number; reason: string }>;
  clientId = '';
  #refs = 0;

  constructor(url: string, options?: ClientOptions) {
    this.socket = new WebSocket(url, options);
    this.socket.on('error', () => {});
    this.socket.on('message', (data) => {
      this.texts.push(String(data));
      this.frames.push(JSON.parse(String(data)));
    });
    this.closed = new Promise((resolve) =>
      this.socket.on('close', (code, reason) => resolve({ code, reason: String(reason) })),
    );
  }

  /** Opens a socket and, given a token, authenticates. */
  static async open(url: string, token?: string, options?: ClientOptions): Promise<SocketClient> {
    const client = new SocketClient(url, options);
    await once(client.socket, 'open');
    if (token === undefined) return client;
    const reply = await client.request({ type: 'auth', token });
    if (reply.type !== 'auth.ok') throw new Error(`Authentication failed: ${JSON.stringify(reply)}`);
    client.clientId = reply.client_id;
    return client;
  }

  /** The `message` frames so far, less those about presence. */
  get messages(): any[] {
    return this.frames.all.filter(
      (frame) => frame.type === 'message' && !frame.message_type.startsWith('presence.'),
    );
  }

  send(frame: unknown): void {
    this.socket.send(typeof frame === 'string' ? frame : JSON.stringify(frame));
  }

  /** Sends a frame with a `ref`, and returns its reply or error. */
  request(frame: object): Promise<any> {
    const ref = `r${++this.#refs}`;
    this.send({ ...frame, ref });
    return this.frames.take(
      (reply) => reply.ref === ref,
      `the reply to ${JSON.stringify(frame).slice(0, 200)}`,
    );
  }

  subscribe(topics: string | string[], options: object = {}): Promise<any> {
    return this.request({ type: 'subscribe', topics: [topics].flat(), ...options });
  }

  publish(topic: string, data: unknown, options: object = {}): Promise<any> {
    return this.request({ type: 'publish', topic, data, ...options });
  }

  /** The next frame of a type. */
  next(type: string): Promise<any> {
    return this.frames.take((frame) => frame.type === type, `a ${type} frame`);
  }

  /** The next message of a type; with none, the next that is not about presence. */
  message(type?: string): Promise<any> {
    const matches = (found: string) => (type ? found === type : !found.startsWith('presence.'));
    return this.frames.take(
      (frame) => frame.type === 'message' && matches(frame.message_type),
      `a ${type ?? ''} message`,
    );
  }

  async close(): Promise<void> {
    this.socket.terminate();
    await this.closed;
  }
}
