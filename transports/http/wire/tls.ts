import type { Socket } from 'node:net';
import { createServer, type Server, type TLSSocket } from 'node:tls';

/** The first byte of a TLS handshake, and of no HTTP request. */
const HANDSHAKE_RECORD = 0x16;

export interface Certificate {
  readonly cert: string;
  readonly key: string;
  /** The same in every shard, so that a session resumes whichever of them gets the next socket. */
  readonly ticketKeys: Uint8Array;
}

export interface TlsHandlers {
  http1(socket: Socket): void;
  http2(socket: TLSSocket): void;
}

/** Ends TLS. Plaintext on the same port goes on to HTTP/1.1, for health checks and for a refusal that says why. */
export class TlsAcceptor {
  readonly #server: Server;
  readonly #handlers: TlsHandlers;
  readonly #timeoutMs: number;

  constructor(certificate: Certificate, timeoutMs: number, handlers: TlsHandlers) {
    this.#handlers = handlers;
    this.#timeoutMs = timeoutMs;
    this.#server = createServer(
      { ALPNProtocols: ['h2', 'http/1.1'], handshakeTimeout: timeoutMs },
      (socket) => (socket.alpnProtocol === 'h2' ? handlers.http2(socket) : this.#serveHttp1(socket)),
    );
    this.#server.on('tlsClientError', (_error, socket) => socket.destroy());
    this.use(certificate);
  }

  /** Connections that are open keep the certificate that they began with. */
  use({ cert, key, ticketKeys }: Certificate): void {
    this.#server.setSecureContext({ cert, key, ticketKeys: Buffer.from(ticketKeys), minVersion: 'TLSv1.2' });
  }

  accept(socket: Socket): void {
    const timer = setTimeout(() => socket.destroy(), this.#timeoutMs);
    const onClose = (): void => clearTimeout(timer);
    // Only the HTTP/1.1 server closes a socket that its peer has ended.
    socket.allowHalfOpen = false;
    socket.once('close', onClose).once('readable', () => {
      clearTimeout(timer);
      const bytes = socket.off('close', onClose).read() as Buffer | null;
      if (bytes === null) return void socket.destroy();
      socket.unshift(bytes);
      if (bytes[0] === HANDSHAKE_RECORD) this.#server.emit('connection', socket);
      else this.#serveHttp1(socket);
    });
  }

  #serveHttp1(socket: Socket): void {
    socket.allowHalfOpen = true;
    this.#handlers.http1(socket);
  }
}
