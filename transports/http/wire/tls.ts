import type { Socket } from 'node:net';
import type { Duplex } from 'node:stream';
import { createServer, type Server, type TLSSocket } from 'node:tls';

/** The first byte of a TLS handshake, and of no HTTP request. */
const HANDSHAKE_RECORD = 0x16;
/** A property, since an HTTP/2 request shows only a proxy of its socket. */
const CARRIER = Symbol('carrier');

type Carried = Duplex & { [CARRIER]?: Socket | undefined };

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

/** The TCP socket under a TLS socket, or else the socket itself. */
export function carrierOf(socket: Carried): Socket {
  return socket[CARRIER] ?? (socket as Socket);
}

/** Has what is laid over a TLS socket pass for it. */
export function standFor(standIn: object, socket: TLSSocket): void {
  Object.assign(standIn, { encrypted: true, [CARRIER]: carrierOf(socket) });
}

/** Ends TLS. Plaintext on the same port goes on to HTTP/1.1, for health checks and for a refusal that says why. */
export class TlsAcceptor {
  readonly #server: Server;
  readonly #handlers: TlsHandlers;
  readonly #timeoutMs: number;
  /** Node does not say which socket a finished handshake began on, but the two have the same addresses. */
  readonly #handshaking = new Map<string, Socket>();

  constructor(certificate: Certificate, timeoutMs: number, handlers: TlsHandlers) {
    this.#handlers = handlers;
    this.#timeoutMs = timeoutMs;
    this.#server = createServer(
      { ALPNProtocols: ['h2', 'http/1.1'], handshakeTimeout: timeoutMs },
      (socket) => this.#secured(socket),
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
      if (bytes[0] === HANDSHAKE_RECORD) this.#shakeHands(socket);
      else this.#serveHttp1(socket);
    });
  }

  #shakeHands(socket: Socket): void {
    const addresses = addressesOf(socket);
    this.#handshaking.set(addresses, socket);
    socket.once(
      'close',
      () => this.#handshaking.get(addresses) === socket && this.#handshaking.delete(addresses),
    );
    this.#server.emit('connection', socket);
  }

  #secured(socket: TLSSocket & Carried): void {
    const addresses = addressesOf(socket);
    socket[CARRIER] = this.#handshaking.get(addresses);
    this.#handshaking.delete(addresses);
    if (socket.alpnProtocol === 'h2') this.#handlers.http2(socket);
    else this.#serveHttp1(socket);
  }

  #serveHttp1(socket: Socket): void {
    socket.allowHalfOpen = true;
    this.#handlers.http1(socket);
  }
}

function addressesOf({ remoteAddress, remotePort, localAddress, localPort }: Socket): string {
  return `${remoteAddress} ${remotePort} ${localAddress} ${localPort}`;
}
