import { once } from 'node:events';
import { type AddressInfo, connect, createServer, type Socket } from 'node:net';

/** A loopback TCP proxy whose links a test can cut or stall. */
export class TcpProxy {
  port = 0;
  /** Where new links lead. */
  targetPort: number;
  /** Cuts each new link once this many bytes have gone to its client. */
  cutAfterBytes: () => number = () => Infinity;
  /** Cuts a link whose client sends such bytes. */
  refuses: (bytes: Buffer) => boolean = () => false;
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
    for (const socket of this.#sockets) socket.pause();
  }

  /** The present links pass nothing on any more, and new ones work. */
  freeze(): void {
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

  #link(client: Socket): void {
    const server = connect({ port: this.targetPort, host: '127.0.0.1', noDelay: true });
    let left = this.cutAfterBytes();
    client.on('data', (chunk: Buffer) => (this.refuses(chunk) ? client.destroy() : server.write(chunk)));
    server.on('data', (chunk: Buffer) => {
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
