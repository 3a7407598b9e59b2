import type { IncomingMessage, RequestListener, ServerResponse } from 'node:http';
import {
  constants,
  createServer,
  type Http2Server,
  Http2ServerRequest,
  Http2ServerResponse,
  type ServerHttp2Session,
} from 'node:http2';
import type { TLSSocket } from 'node:tls';
import { MAX_HEADER_BYTES } from './limits.ts';
import { PacedFrames } from './paced-frames.ts';
import { standFor } from './tls.ts';

/** Each SSE response holds a stream for as long as it lasts. */
const MAX_STREAMS = 1000;
/** Past this a session takes no new streams. It must hold one large replay. */
const MAX_SESSION_MB = 64;

/** Node's HTTP/2 request, made to end as an HTTP/1.1 request does, so that routes need not tell them apart. */
class Request extends Http2ServerRequest {
  constructor(...parts: ConstructorParameters<typeof Http2ServerRequest>) {
    super(...parts);
    // Node would end the body in good order, and a part of it would pass for the whole.
    this.once('aborted', () => this.readableEnded || this.destroy());
  }

  override _destroy(_error: Error | null, done: () => void): void {
    const { stream } = this;
    // After a whole response, NO_ERROR asks the client to stop sending and to keep the response (RFC 9113, 8.1).
    stream.close(stream.writableEnded ? constants.NGHTTP2_NO_ERROR : constants.NGHTTP2_CANCEL);
    stream.removeAllListeners('data').resume();
    done();
  }
}

class Response extends Http2ServerResponse {
  /** Node 20 lacks this, and an outbox would never see that its reader is slow. */
  static {
    Object.defineProperty(this.prototype, 'writableNeedDrain', {
      get(this: Response) {
        return this.stream.writableNeedDrain;
      },
    });
  }

  /** The body of an answer to HEAD is dropped, where Node would reset the stream. */
  override write(...parts: unknown[]): boolean {
    return this.req.method === 'HEAD' || super.write(...(parts as [string]));
  }
}

/** Serves HTTP/2 on sockets whose TLS handshake has chosen it. */
export class Http2Acceptor {
  readonly #server: Http2Server;
  readonly #sessions = new Set<ServerHttp2Session>();

  constructor(handle: RequestListener, firstRequestMs: number, keepAliveMs: number) {
    const options = {
      Http2ServerRequest: Request,
      Http2ServerResponse: Response,
      maxSessionMemory: MAX_SESSION_MB,
      settings: { maxConcurrentStreams: MAX_STREAMS, maxHeaderListSize: MAX_HEADER_BYTES },
    };
    this.#server = createServer(options as object, (request, response) =>
      handle(request as unknown as IncomingMessage, response as unknown as ServerResponse),
    );
    this.#server.on('session', (session) => {
      this.#sessions.add(session.once('close', () => this.#sessions.delete(session)));
      closeWhenIdle(session, firstRequestMs, keepAliveMs);
    });
  }

  accept(socket: TLSSocket): void {
    socket.disableRenegotiation();
    this.#server.once('session', (session) => standFor(session.socket, socket));
    this.#server.emit('connection', new PacedFrames(socket));
  }

  /** Sends GOAWAY: open streams go on, and new ones need a new connection. */
  retireSessions(): void {
    for (const session of this.#sessions) session.close();
  }
}

/** Counts streams, since pings keep Node's own timeout off, and a quiet stream does not. */
function closeWhenIdle(session: ServerHttp2Session, firstRequestMs: number, keepAliveMs: number): void {
  const closeAfter = (delayMs: number) => setTimeout(() => session.destroy(), delayMs).unref();
  let timer = closeAfter(firstRequestMs);
  let streams = 0;
  const onStreamClose = (): void => {
    if (--streams === 0 && !session.destroyed) timer = closeAfter(keepAliveMs);
  };
  session.once('close', () => clearTimeout(timer));
  session.on('stream', (stream) => {
    if (streams++ === 0) clearTimeout(timer);
    stream.once('close', onStreamClose);
  });
}
