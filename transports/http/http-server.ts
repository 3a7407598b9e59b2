import { createServer, type IncomingMessage, type Server, type ServerResponse } from 'node:http';
import type { Socket } from 'node:net';
import type { Duplex } from 'node:stream';
import { type Context, refusalOf } from '../context.ts';
import { Pacer } from '../pacer.ts';
import { splitTarget } from './exchange.ts';
import type { Guard } from './guard.ts';
import { refuseBrokenRequest, refuseSocket } from './raw-refusal.ts';
import type { Route } from './route.ts';
import { Router } from './router.ts';
import { Http2Acceptor } from './wire/http2.ts';
import { MAX_HEADER_BYTES } from './wire/limits.ts';
import { Request } from './wire/request.ts';
import { type Certificate, TlsAcceptor } from './wire/tls.ts';

const HANDSHAKES_PER_TURN = 32;

export interface HttpServerOptions {
  readonly routes: readonly Route[];
  readonly guard: Guard;
  readonly certificate: Certificate | undefined;
  /** Takes over a socket that asks for a WebSocket, or throws. */
  upgrade(request: IncomingMessage, socket: Duplex, head: Buffer): void;
}

/** A shard's HTTP server. It listens on nothing: the primary hands it sockets. */
export class HttpServer {
  /** Requests whose route has not returned yet. An SSE response is not one, once it flows. */
  requestsUnderWay = 0;
  readonly #router: Router;
  readonly #http1: Server;
  readonly #http2: Http2Acceptor | undefined;
  readonly #tls: TlsAcceptor | undefined;
  #keepsAlive = true;

  constructor(context: Context, options: HttpServerOptions) {
    const { requestTimeoutMs, keepAliveTimeoutMs } = context.settings;
    this.#router = new Router(context, options.routes, options.guard);
    this.#http1 = createHttp1Server(context, options).on('request', this.#handle);
    if (options.certificate === undefined) return;
    const http2 = (this.#http2 = new Http2Acceptor(this.#handle, requestTimeoutMs, keepAliveTimeoutMs));
    this.#tls = new TlsAcceptor(options.certificate, requestTimeoutMs, {
      http1: (socket) => this.#serveHttp1(socket),
      http2: (socket) => http2.accept(socket),
    });
  }

  accept(socket: Socket): void {
    if (this.#tls) this.#tls.accept(socket);
    else this.#serveHttp1(socket);
  }

  useCertificate(certificate: Certificate): void {
    this.#tls?.use(certificate);
  }

  /** Has clients take their next request to a new connection, which a load balancer can send elsewhere. */
  endKeepAlive(): void {
    this.#keepsAlive = false;
    this.#http2?.retireSessions();
  }

  /** Closes the HTTP/1.1 connections that are between requests. */
  closeIdle(): void {
    this.#http1.closeIdleConnections();
  }

  close(): void {
    this.endKeepAlive();
    this.#http1.close();
  }

  #serveHttp1(socket: Socket): void {
    this.#http1.emit('connection', socket);
    socket.resume();
  }

  readonly #handle = async (request: IncomingMessage, response: ServerResponse): Promise<void> => {
    if (!this.#keepsAlive) response.shouldKeepAlive = false;
    this.requestsUnderWay++;
    await this.#router.handle(request, response);
    this.requestsUnderWay--;
  };
}

function createHttp1Server(context: Context, { guard, upgrade }: HttpServerOptions): Server {
  const server = createServer({
    // A piped stream is a request body that may last an hour. Other bodies have a deadline of their own.
    requestTimeout: 0,
    headersTimeout: context.settings.requestTimeoutMs,
    connectionsCheckingInterval: Math.min(1000, context.settings.requestTimeoutMs),
    keepAliveTimeout: context.settings.keepAliveTimeoutMs,
    maxHeaderSize: MAX_HEADER_BYTES,
    IncomingMessage: Request,
  });
  const handshakes = new Pacer(HANDSHAKES_PER_TURN);
  server.on('upgrade', (request, socket, head) => {
    // Node has taken its own listener away, and an error would be thrown while the socket waits.
    socket.on('error', ignore);
    handshakes.run(() => {
      try {
        guard(request, splitTarget(request.url).path);
        upgrade(request, socket, head);
      } catch (thrown) {
        refuseSocket(socket, refusalOf(context, thrown));
      }
      socket.off('error', ignore);
    });
  });
  server.on('clientError', refuseBrokenRequest);
  // Node starts enforcing `headersTimeout` on this event.
  server.emit('listening');
  return server;
}

function ignore(): void {}
