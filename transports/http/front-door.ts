import { createServer, type IncomingMessage, type Server } from 'node:http';
import type { Socket } from 'node:net';
import type { Duplex } from 'node:stream';
import { RingcastError } from '../../core/errors.ts';
import { type Context, refusalOf } from '../context.ts';
import { splitTarget } from './exchange.ts';
import { refuseSocket } from './raw-refusal.ts';
import type { Route } from './route.ts';
import { type Guard, Router } from './router.ts';

/** Longer than the idle timeout of common proxies, so that they close first and no request is lost. */
const KEEP_ALIVE_MS = 75_000;
/** Tokens with many claims, and cursors over many topics, outgrow Node's 16 KiB. */
const MAX_HEADER_BYTES = 64 * 1024;

export interface FrontDoorOptions {
  readonly routes: readonly Route[];
  readonly guard: Guard;
  /** Takes over a socket that asks for a WebSocket, or throws. */
  upgrade(request: IncomingMessage, socket: Duplex, head: Buffer): void;
}

/** A shard's HTTP server. It listens on nothing: the primary hands it sockets. */
export class FrontDoor {
  readonly #server: Server;

  constructor(context: Context, { routes, guard, upgrade }: FrontDoorOptions) {
    const router = new Router(context, routes, guard);
    this.#server = createServer(
      {
        // A piped stream is a request body that may last an hour. Other bodies have a deadline of their own.
        requestTimeout: 0,
        headersTimeout: context.settings.requestTimeoutMs,
        connectionsCheckingInterval: 1000,
        keepAliveTimeout: KEEP_ALIVE_MS,
        maxHeaderSize: MAX_HEADER_BYTES,
        // Some HTTP clients offer an upgrade to h2c with every request, and expect an ordinary answer.
        shouldUpgradeCallback: (request) => request.headers.upgrade?.toLowerCase() === 'websocket',
      },
      (request, response) => void router.handle(request, response),
    );
    this.#server.on('upgrade', (request, socket, head) => {
      try {
        guard(request, splitTarget(request.url).path);
        upgrade(request, socket, head);
      } catch (thrown) {
        refuseSocket(socket, refusalOf(context, thrown));
      }
    });
    this.#server.on('clientError', refuseBrokenRequest);
    // Node starts enforcing `headersTimeout` on this event.
    this.#server.emit('listening');
  }

  accept(socket: Socket): void {
    this.#server.emit('connection', socket);
    socket.resume();
  }

  /** Closes the connections that have no request under way. */
  close(): void {
    this.#server.close();
  }
}

function refuseBrokenRequest(error: NodeJS.ErrnoException, socket: Duplex): void {
  // Once anything has been written, a refusal could land in the middle of a response.
  if ((socket as Socket).bytesWritten > 0) return void socket.destroy();
  if (error.code === 'ERR_HTTP_REQUEST_TIMEOUT')
    return refuseSocket(socket, new RingcastError('timeout', 'The request headers took too long'));
  if (error.code === 'HPE_HEADER_OVERFLOW') {
    return refuseSocket(
      socket,
      new RingcastError('invalid_request', `The URL and headers may have ${MAX_HEADER_BYTES} bytes`),
      431,
    );
  }
  refuseSocket(socket, new RingcastError('invalid_request', `This is not valid HTTP/1.1 (${error.code})`));
}
