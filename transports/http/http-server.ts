import { createServer, type IncomingMessage, type Server, type ServerResponse } from 'node:http';
import type { Socket } from 'node:net';
import type { Duplex } from 'node:stream';
import { type Turns, WORK_MS } from '../../actors/turns.ts';
import type { Claim, Tenant } from '../../core/limits/shares.ts';
import { type Context, holdUnread, refusalOf, type TransportSettings } from '../context.ts';
import { Pacer, TURN_MS } from '../pacer.ts';
import { corsLinesFor } from './cors.ts';
import { pathOf } from './exchange.ts';
import type { Guard } from './guard.ts';
import { refuseBrokenRequest, refuseSlowRequest, refuseSocket } from './raw-refusal.ts';
import type { Route } from './route.ts';
import { Router } from './router.ts';
import { claimedSource, handOver, handOverLater, onFirstRead, sourceOf } from './wire/first-read.ts';
import { Http2Acceptor } from './wire/http2.ts';
import { MAX_HEADER_BYTES } from './wire/limits.ts';
import { pacePipelining } from './wire/pipelining.ts';
import { readPlainUpgrade, type RequestHead } from './wire/plain-upgrade.ts';
import { Request } from './wire/request.ts';
import { type Certificate, TlsAcceptor } from './wire/tls.ts';

const HANDSHAKES_PER_TURN = 32;
const FIRST_REQUESTS_PER_TURN = 8;
const NO_BYTES = Buffer.alloc(0);

export interface HttpServerOptions {
  readonly routes: readonly Route[];
  readonly guard: Guard;
  readonly certificate: Certificate | undefined;
  /** Takes over a socket that asks for a WebSocket, or throws. */
  upgrade(request: RequestHead, socket: Duplex, head: Buffer): void;
}

/** A shard's HTTP server. It listens on nothing: the primary hands it sockets. */
export class HttpServer {
  /** Requests whose route has not returned yet. An SSE response is not one, once it flows. */
  requestsUnderWay = 0;
  readonly #context: Context;
  readonly #options: HttpServerOptions;
  readonly #handshakes = new Pacer(HANDSHAKES_PER_TURN, TURN_MS);
  readonly #firstRequests = new Pacer(FIRST_REQUESTS_PER_TURN, TURN_MS);
  readonly #router: Router;
  readonly #http1: Server;
  readonly #http2: Http2Acceptor | undefined;
  readonly #tls: TlsAcceptor | undefined;
  #keepsAlive = true;

  constructor(context: Context, options: HttpServerOptions) {
    const { requestTimeoutMs, keepAliveTimeoutMs } = context.settings;
    this.#context = context;
    this.#options = options;
    this.#router = new Router(context, options.routes, options.guard);
    this.#http1 = createHttp1Server(context.settings, context.shard.turns).on('request', this.#handle);
    // Node has taken its own listener away, and an error would be thrown while the socket waits.
    this.#http1.on('upgrade', (request, socket, head) =>
      this.#upgrade(request, socket.on('error', ignore), head),
    );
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
    onFirstRead(socket, this.#context.settings.requestTimeoutMs, refuseSlowRequest, (bytes) => {
      const user = this.#context.userRequests.busySenderOf(bytes);
      if (user !== undefined) return void this.#serveInTurn(socket, bytes, user);
      const request = readPlainUpgrade(bytes, socket);
      if (request) return this.#upgrade(request, socket, NO_BYTES);
      const [server, pacer] = [this.#http1, this.#firstRequests];
      if (!pacer.isFull) return pacer.run(() => handOver(server, socket, bytes));
      this.#inCrowd(socket, handOverLater(server, socket, bytes), claimedSource(bytes));
    });
  }

  /** A flood's sockets are turned away faster than they are parsed, and must not stay in the queue. */
  #inCrowd(socket: Socket, task: () => void, source: string): void {
    const cancel = (): void => this.#firstRequests.cancel(start, source);
    const start = (): void => {
      socket.off('close', cancel);
      task();
    };
    socket.once('close', cancel);
    this.#firstRequests.run(start, source);
    this.#context.shard.hurry();
  }

  /** To parse a request, and even to refuse it then, costs more than all else that a new socket does. */
  async #serveInTurn(socket: Socket, bytes: Buffer, user: Tenant): Promise<void> {
    const { userRequests, shard, settings } = this.#context;
    let underWay: Claim<undefined> | undefined;
    try {
      socket.pause();
      underWay = userRequests.claim(user);
      const release = holdUnread(this.#context, user, bytes.length);
      const request = readPlainUpgrade(bytes, socket);
      const serve = request
        ? () => this.#upgrade(request, socket, NO_BYTES)
        : handOverLater(this.#http1, socket, bytes);
      shard.hurry();
      await shard.turns.take(user, WORK_MS.socket);
      release();
      serve();
    } catch (thrown) {
      shard.turns.spend(user, WORK_MS.socket);
      const refuse = (): void =>
        refuseSocket(socket, refusalOf(this.#context, thrown), corsLinesFor(settings.corsOrigins, bytes));
      this.#inCrowd(socket.removeAllListeners('resume'), refuse, user);
    } finally {
      userRequests.end(underWay);
    }
  }

  #upgrade(request: RequestHead, socket: Duplex, head: Buffer): void {
    const { guard, upgrade } = this.#options;
    if (this.#handshakes.isFull) socket.pause();
    const wasPaused = socket.isPaused();
    const shake = (): void => {
      try {
        guard(request, pathOf(request.url));
        upgrade(request, socket, head);
      } catch (thrown) {
        refuseSocket(socket, refusalOf(this.#context, thrown));
      }
      if (wasPaused) socket.resume();
    };
    this.#handshakes.run(shake, sourceOf(request.headers.authorization ?? request.url ?? ''));
  }

  readonly #handle = async (request: IncomingMessage, response: ServerResponse): Promise<void> => {
    if (!this.#keepsAlive) response.shouldKeepAlive = false;
    this.requestsUnderWay++;
    await this.#router.handle(request, response);
    this.requestsUnderWay--;
  };
}

function createHttp1Server(
  { requestTimeoutMs, keepAliveTimeoutMs }: TransportSettings,
  turns: Turns,
): Server {
  const server = createServer({
    // A piped stream is a request body that may last an hour. Other bodies have a deadline of their own.
    requestTimeout: 0,
    headersTimeout: requestTimeoutMs,
    connectionsCheckingInterval: Math.min(1000, requestTimeoutMs),
    keepAliveTimeout: keepAliveTimeoutMs,
    maxHeaderSize: MAX_HEADER_BYTES,
    IncomingMessage: Request,
  });
  const unfinished = new WeakMap<Duplex, Set<ServerResponse>>();
  const latest = new WeakMap<Duplex, IncomingMessage>();
  server.on('request', (request, response) => {
    const { socket } = request;
    latest.set(socket, request);
    const responses = unfinished.get(socket) ?? new Set();
    unfinished.set(socket, responses.add(response.on('finish', () => responses.delete(response))));
  });
  const unpace = new WeakMap<Duplex, () => void>();
  server.on('connection', (socket) =>
    unpace.set(
      socket,
      pacePipelining(socket, turns, {
        unanswered: () => unfinished.get(socket)?.size ?? 0,
        isInBody: () => latest.get(socket)?.complete === false,
      }),
    ),
  );
  server.on('upgrade', (_request, socket) => {
    unpace.get(socket)?.();
    latest.delete(socket);
  });
  server.on('clientError', (error, socket) => {
    const [current] = unfinished.get(socket) ?? [];
    refuseBrokenRequest(error, socket, current?.headersSent ?? false);
  });
  // Node starts enforcing `headersTimeout` on this event.
  server.emit('listening');
  return server;
}

function ignore(): void {}
