import type { OutgoingHttpHeaders } from 'node:http';
import type { ConnectionActor } from '../../actors/connection/connection-actor.ts';
import type { ConnectionLimits } from '../../actors/connection/connections.ts';
import type { Framing } from '../../actors/connection/framing.ts';
import { Outbox, type Steps } from '../../actors/connection/outbox.ts';
import type { Notice, Outlet } from '../../actors/connection/outlet.ts';
import type { Subscribed, SubscribeRequest } from '../../actors/connection/subscriptions.ts';
import type { Identity } from '../../core/access/identity.ts';
import type { RingcastError } from '../../core/errors.ts';
import type { Draft, Message } from '../../core/message.ts';
import type { Exchange } from '../http/exchange.ts';
import { closings } from '../pacer.ts';

/** How long a closed response may take to reach a client that has stopped reading. */
const CLOSE_GRACE_MS = 30_000;
const KEEPALIVE = Buffer.from(': keepalive\n\n');
const KEEPALIVE_LINE = Buffer.from(': keepalive\n');
const EVENT_END = Buffer.from('\n\n');
const HEADERS = {
  'content-type': 'text/event-stream; charset=utf-8',
  'cache-control': 'no-cache, no-transform',
  // nginx would otherwise hold events back until its buffer is full.
  'x-accel-buffering': 'no',
};

/** What one kind of SSE response says. It writes through the `EventStream` that it is given. */
export interface EventView {
  /** See `Outlet.framing`. */
  readonly framing?: Framing | undefined;
  readonly headers?: OutgoingHttpHeaders;
  readonly limits?: ConnectionLimits;
  /** For a client that takes the response's end for the answer's. Only chunk framing tells it of a cut. */
  readonly isChunked?: boolean;
  /** For a client that parses the data of every block. Comments and ids then go as lines of the next event. */
  readonly endsBlocksWithData?: boolean;
  /**
   * Called first. The response begins with the first write, so until then a view may still answer otherwise.
   * Notices may come between its steps, and messages only after them.
   */
  subscribed(subscribed: Subscribed, stream: EventStream): Steps;
  message(message: Message, stream: EventStream): void;
  notify(notice: Notice, stream: EventStream): void;
  /** See `Outlet.presenceChanged`. */
  presenceChanged?(changes: readonly Draft[], stream: EventStream): void;
  keepalive?(stream: EventStream): void;
  /** The last words before the server closes the response. */
  error(error: RingcastError, stream: EventStream): void;
}

/** A connection whose output is an SSE response. */
export class EventStream implements Outlet {
  readonly outbox: Outbox;
  readonly framing: Framing | undefined;
  readonly exchange: Exchange;
  connection!: ConnectionActor;
  readonly #view: EventView;
  /** Notices that came before the subscription was confirmed. */
  #early: Notice[] | undefined = [];
  #failure: RingcastError | undefined;
  /** Until `serve` returns, a failure can still be thrown. */
  #mayThrow = true;
  #keepaliveAt: number;

  /** Subscribes, and resolves once the confirmation has its turn. What it throws can still be an HTTP error. */
  static async serve(
    exchange: Exchange,
    identity: Identity,
    request: SubscribeRequest,
    view: EventView,
  ): Promise<EventStream> {
    const { shard } = exchange.context;
    const stream = new EventStream(exchange, view);
    const connection = (stream.connection = await shard.connections.open(identity, stream, view.limits));
    exchange.response.once('close', () => closings.run(() => connection.close()));
    try {
      if (exchange.request.socket.destroyed) connection.close();
      await connection.subscriptions.subscribe(request, (subscribed) => stream.#confirm(subscribed));
      if (stream.#failure) throw stream.#failure;
    } catch (error) {
      connection.close();
      throw error;
    }
    stream.#mayThrow = false;
    connection.watchExpiry(shard.runtime.now());
    return stream;
  }

  private constructor(exchange: Exchange, view: EventView) {
    const { request, response, context } = exchange;
    this.exchange = exchange;
    this.#view = view;
    this.framing = view.framing;
    this.#keepaliveAt = context.shard.runtime.now() + context.settings.sseKeepaliveMs;
    // An HTTP/1 response that ends with its connection needs no chunk framing, so a batch that all
    // readers share goes to the socket as it is.
    const direct =
      !view.isChunked &&
      request.httpVersionMajor === 1 &&
      request.method !== 'HEAD' &&
      response.socket !== null;
    if (direct) response.useChunkedEncodingByDefault = response.shouldKeepAlive = false;
    this.outbox = new Outbox(context.shard.connections, direct ? response.socket! : response);
  }

  /** Sends the response's headers, if they have not gone yet. */
  begin(): void {
    const { response } = this.exchange;
    if (response.headersSent) return;
    response.writeHead(200, { ...HEADERS, ...this.#view.headers });
    response.flushHeaders?.();
  }

  write(text: string | Buffer): void {
    if (this.connection.isClosed && this.exchange.response.writableEnded) return;
    this.begin();
    this.outbox.write(typeof text === 'string' ? Buffer.from(text) : text);
  }

  /** `json` is on one line, as JSON text from `JSON.stringify` or an envelope always is. */
  event(name: string | undefined, json: string | Buffer, id?: string): void {
    const head = `${name === undefined ? '' : `event: ${oneLine(name)}\n`}${id === undefined ? '' : `id: ${oneLine(id)}\n`}data: `;
    // In one write, since any write may close a slow reader, whose `error` must not land inside an event.
    this.write(
      typeof json === 'string' ? `${head}${json}\n\n` : Buffer.concat([Buffer.from(head), json, EVENT_END]),
    );
  }

  /** Ends the response in good order. */
  end(): void {
    this.connection.close();
    this.#finish();
  }

  message(message: Message): void {
    this.#view.message(message, this);
  }

  notify(notice: Notice): void {
    if (this.#early) return void this.#early.push(notice);
    if (notice.kind === 'gap') this.exchange.context.shard.observer.gaps?.(1);
    this.#view.notify(notice, this);
  }

  presenceChanged(changes: readonly Draft[]): void {
    this.#view.presenceChanged?.(changes, this);
  }

  tick(now: number): number {
    if (now < this.#keepaliveAt || this.#early || this.outbox.isBehind) return this.#keepaliveAt;
    this.#keepaliveAt = now + this.exchange.context.settings.sseKeepaliveMs;
    this.write(this.#view.endsBlocksWithData ? KEEPALIVE_LINE : KEEPALIVE);
    this.#view.keepalive?.(this);
    return this.#keepaliveAt;
  }

  close(error: RingcastError): void {
    if (this.#early && this.#mayThrow) return void (this.#failure = error);
    this.exchange.context.shard.observer.refused?.(error);
    this.#view.error(error, this);
    this.#finish();
  }

  *#confirm(subscribed: Subscribed): Steps {
    if (this.connection.isClosed) return;
    const early = this.#early!;
    this.#early = undefined;
    this.exchange.context.shard.observer.gaps?.(subscribed.gaps.length);
    yield* this.#view.subscribed(subscribed, this);
    if (this.connection.isClosed) return;
    this.begin();
    if (this.exchange.request.method === 'HEAD') return this.end();
    for (const notice of early) this.notify(notice);
  }

  #finish(): void {
    const { response } = this.exchange;
    this.outbox.close();
    if (response.writableEnded) return;
    this.begin();
    const timer = setTimeout(() => response.destroy(), CLOSE_GRACE_MS).unref();
    response.once('close', () => clearTimeout(timer)).end();
  }
}

/** No name or id, whatever a publisher made it, can start a new SSE line. */
function oneLine(text: string): string {
  return text.replace(/[\r\n]/g, ' ');
}
