import { once } from 'node:events';
import { type AddressInfo, connect, createServer, type Socket } from 'node:net';

const SLICE_MS = 20;

/** A loopback TCP proxy whose links a test can cut, stall, slow down or answer in the server's place. */
export class TcpProxy {
  port = 0;
  /** Where new links lead. */
  targetPort: number;
  /** Cuts each new link once this many bytes have gone to its client. */
  cutAfterBytes: () => number = () => Infinity;
  /** Cuts a link whose client sends such bytes. */
  refuses: (bytes: Buffer) => boolean = () => false;
  /** How fast each new link carries bytes to its client. */
  bytesPerSecond = Infinity;
  /** While set, a new link gets this HTTP answer and never reaches the server. */
  ownAnswer?: { status: number; type: string; body: string };
  answerCount = 0;
  #stalled = false;
  readonly #sockets = new Set<Socket>();
  readonly #server = createServer({ noDelay: true }, (client) => this.#link(client));

  constructor(targetPort: number) {
    this.targetPort = targetPort;
  }

  static async start(targetPort: number): Promise<TcpProxy> {
    const proxy = new TcpProxy(targetPort);
    await once(proxy.#server.listen(0, '127.0.0.1'), 'listening');
    proxy.port = (proxy.#server.address() as AddressInfo).port;
    return proxy;
  }

  cut(): void {
    for (const socket of this.#sockets) socket.destroy();
  }

  /** Passes nothing on, and closes nothing, until `resume`. */
  stall(): void {
    this.#stalled = true;
    this.strand();
  }

  /** The open links go dead with no word to either end, as when a device changes its network. New ones work. */
  strand(): void {
    for (const socket of this.#sockets) socket.pause();
  }

  resume(): void {
    this.#stalled = false;
    for (const socket of this.#sockets) socket.resume();
  }

  async close(): Promise<void> {
    this.cut();
    await new Promise((resolve) => this.#server.close(resolve));
  }

  /** Listens on the same port again, after `close`. */
  async reopen(): Promise<void> {
    await once(this.#server.listen(this.port, '127.0.0.1'), 'listening');
  }

  #answer(client: Socket): void {
    const { status, type, body } = this.ownAnswer!;
    const headers = `content-type: ${type}\r\ncontent-length: ${body.length}\r\nconnection: close`;
    client.on('error', () => {});
    client.once('data', () => client.end(`HTTP/1.1 ${status} Proxy\r\n${headers}\r\n\r\n${body}`));
    this.#sockets.add(client);
    this.answerCount++;
  }

  #link(client: Socket): void {
    if (this.ownAnswer) return this.#answer(client);
    const server = connect({ port: this.targetPort, host: '127.0.0.1', noDelay: true });
    let left = this.cutAfterBytes();
    client.on('data', (chunk: Buffer) => (this.refuses(chunk) ? client.destroy() : server.write(chunk)));
    const { bytesPerSecond } = this;
    server.on('data', (chunk: Buffer) => {
      const allowed = Math.ceil((bytesPerSecond * SLICE_MS) / 1000);
      if (allowed < Infinity) {
        server.pause();
        if (chunk.length > allowed) server.unshift(chunk.subarray(allowed));
        chunk = chunk.subarray(0, allowed);
        setTimeout(() => server.resume(), (chunk.length / bytesPerSecond) * 1000);
      }
      client.write(chunk.subarray(0, left));
      if ((left -= chunk.length) <= 0) server.destroy();
    });
    for (const [socket, other] of [
      [client, server],
      [server, client],
    ]) {
      this.#sockets.add(socket);
      socket.on('error', () => {});
      socket.on('close', () => {
        this.#sockets.delete(socket);
        other.destroySoon();
      });
      if (this.#stalled) socket.pause();
    }
  }
}
