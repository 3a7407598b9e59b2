import type { IncomingMessage, ServerResponse } from 'node:http';
import { WORK_MS } from '../../actors/turns.ts';
import type { Identity } from '../../core/access/identity.ts';
import { ERROR_STATUS, RingcastError } from '../../core/errors.ts';
import type { Holder } from '../../core/limits/budget.ts';
import { type Claim, ifUser, isUser, NOBODY, type Tenant } from '../../core/limits/shares.ts';
import { senderOf } from '../../core/message.ts';
import { type Context, holdUnread } from '../context.ts';
import { openings, Pacer } from '../pacer.ts';
import { serializer } from '../schema/compile.ts';
import { FAILURE } from '../schema/shapes.ts';
import { sourceOf } from './wire/first-read.ts';
import { trust } from './wire/pipelining.ts';

/** How long a client may go on sending a body that has been answered, so that it gets to read the answer. */
const UNREAD_BODY_GRACE_MS = 5000;
/** An answer larger than a socket's buffer is dropped when its client has taken none of it for this long. */
const UNREAD_ANSWER = { sizeBytes: 64 * 1024, graceMs: 30_000 };
const DISCARDED_BYTES_PER_TURN = 64 * 1024;
const unwantedReads = new Pacer(16);
const writeFailure = serializer(FAILURE);

export function splitTarget(target = '/'): { path: string; query: URLSearchParams } {
  const path = pathOf(target);
  return { path, query: new URLSearchParams(target.slice(path.length)) };
}

export function pathOf(target = '/'): string {
  const mark = target.indexOf('?');
  return mark < 0 ? target : target.slice(0, mark);
}

/** One request and its response. */
export class Exchange {
  readonly context: Context;
  readonly request: IncomingMessage;
  readonly response: ServerResponse;
  readonly path: string;
  params: Readonly<Record<string, string | undefined>> = {};
  /** Known once the request has been identified. */
  tenant = NOBODY;
  /** A user's body, which the route holds parsed. */
  bodyClaim: Claim<Holder> | undefined;
  #identity: Identity | undefined;
  #underWay: Claim<undefined> | undefined;
  #query: URLSearchParams | undefined;

  constructor(context: Context, request: IncomingMessage, response: ServerResponse) {
    this.context = context;
    this.request = request;
    this.response = response;
    this.path = pathOf(request.url);
  }

  /** It may be long, and a request that is refused or must wait need not parse it. */
  get query(): URLSearchParams {
    return (this.#query ??= splitTarget(this.request.url).query);
  }

  /** The user in whose turns topics answer this request. Absent for a service. */
  get user(): Tenant | undefined {
    return ifUser(this.tenant);
  }

  /** A parameter that the route's path has. */
  param(name: string): string {
    return this.params[name]!;
  }

  header(name: string): string | undefined {
    const value = this.request.headers[name];
    return Array.isArray(value) ? value[0] : value;
  }

  /** `?token=` is for routes that an `EventSource` opens, which can set no header. */
  async identify(source: 'header' | 'header or query' = 'header'): Promise<Identity> {
    const token =
      this.header('authorization') || (source === 'header or query' ? this.query.get('token') : undefined);
    if (!token)
      throw new RingcastError('unauthenticated', 'Send a token or an API key as "Authorization: Bearer …"');
    if (this.#isEventSource()) await openings.turn(sourceOf(token));
    const { authenticate, userRequests, shard } = this.context;
    const identity = (this.#identity = await authenticate(token, this.request.socket));
    if (identity.kind === 'service') trust(this.request.socket);
    this.tenant = senderOf(identity);
    if (identity.kind !== 'user') return identity;
    const isSpent = shard.turns.isSpent(this.tenant);
    if (isSpent) userRequests.noteBusy(token, this.tenant);
    this.#underWay ??= userRequests.begin(this.tenant, this.request, this.response);
    const unreadBytes = this.request.url!.length + this.request.readableLength;
    const release = isSpent ? holdUnread(this.context, this.tenant, unreadBytes) : undefined;
    await shard.turns.take(this.tenant, WORK_MS.request + WORK_MS.bytes(this.request.url!.length));
    release?.();
    return identity;
  }

  /** Charges a user for a part of the body, and holds back the rest while it is out of turn. */
  received(sizeBytes: number): void {
    const turn = isUser(this.tenant)
      ? this.context.shard.turns.take(this.tenant, WORK_MS.received(sizeBytes))
      : undefined;
    if (turn === undefined) return;
    this.request.pause();
    void turn.then(() => this.request.resume());
  }

  /** The route has returned. An event stream goes on as a connection, which has limits of its own. */
  handled(): void {
    this.context.userRequests.end(this.#underWay);
    this.context.inputBudget.release(this.bodyClaim);
  }

  async identifyAdmin(): Promise<Identity> {
    const identity = await this.identify();
    if (!identity.admin)
      throw new RingcastError(
        'forbidden',
        'This needs a token with the admin scope (by default pubsub:admin)',
      );
    return identity;
  }

  /** Sends JSON text, or nothing. Throws if it is large and there is no room for it to wait, or may not be read. */
  reply(status: number, json?: string | Buffer): void {
    const { request, response } = this;
    // A read may have waited for its turn, and found what was published after a revocation.
    if (status === 200 && request.method === 'GET' && this.#identity) this.context.unrevoked(this.#identity);
    if (json && json.length > UNREAD_ANSWER.sizeBytes) this.#awaitReader(json.length);
    const content = json && {
      'content-type': 'application/json; charset=utf-8',
      'content-length': Buffer.byteLength(json),
    };
    response.writeHead(status, {
      ...content,
      'cache-control': 'no-store',
      'x-content-type-options': 'nosniff',
    });
    if (json) response.end(json);
    else response.end();
    if (request.complete || request.socket.destroyed) return;
    const timer = setTimeout(() => request.complete || request.destroy(), UNREAD_BODY_GRACE_MS).unref();
    const { socket } = request;
    const stop = (): void => {
      clearTimeout(timer);
      socket.off('close', stop);
    };
    request.once('end', stop);
    socket.once('close', stop);
    if (isUser(this.tenant)) request.resume().on('data', (bytes: Buffer) => this.received(bytes.length));
    else discardInTurns(request);
  }

  refuse(error: RingcastError): void {
    const { response } = this;
    if (response.headersSent) return void response.destroy();
    if (error.retryAfterMs !== undefined && this.#isEventSource())
      return this.#shed(error, error.retryAfterMs);
    const status = ERROR_STATUS[error.code];
    if (error.retryAfterMs !== undefined)
      response.setHeader('retry-after', Math.ceil(error.retryAfterMs / 1000));
    if (status === 401) response.setHeader('www-authenticate', 'Bearer');
    this.reply(status, writeFailure(error.toJSON()));
  }

  /** An answer that its client does not read holds memory as a slow subscriber does, and shares that budget. */
  #awaitReader(sizeBytes: number): void {
    const { request, response, tenant } = this;
    const { connections, turns } = this.context.shard;
    let refusal: RingcastError | undefined;
    const giveWay = (limit: 'share' | 'host'): void => {
      const code = limit === 'share' ? 'share_exceeded' : 'unavailable';
      if (response.headersSent) response.destroy();
      else refusal = new RingcastError(code, 'Too much is waiting to be read; try again', 1000);
    };
    if (isUser(tenant)) turns.spend(tenant, WORK_MS.bytes(sizeBytes) / 10);
    if (request.socket.destroyed) return;
    const claim = connections.backlogs.hold(tenant, { giveWay }, sizeBytes);
    connections.backlogs.enforce(claim);
    if (refusal) throw refusal;
    response.setTimeout(UNREAD_ANSWER.graceMs, () => response.destroy());
    response.once('close', () => connections.backlogs.release(claim));
  }

  #isEventSource(): boolean {
    const wantsEvents =
      this.path === '/v1/subscribe' || /text\/event-stream/i.test(this.header('accept') ?? '');
    return wantsEvents && this.request.method === 'GET';
  }

  /** An `EventSource` gives up for good on an error status, and comes back after a 200 that ends. */
  #shed(error: RingcastError, retryAfterMs: number): void {
    const { response, context } = this;
    const retryMs = Math.ceil(Math.max(500, retryAfterMs) * (1 + context.shard.runtime.random()));
    response.shouldKeepAlive = false;
    response.writeHead(200, {
      'content-type': 'text/event-stream; charset=utf-8',
      'cache-control': 'no-store',
    });
    response.end(`retry: ${retryMs}\nevent: error\ndata: ${writeFailure(error.toJSON())}\n\n`);
  }
}

/** Left to flow, each such body would be read for megabytes at a time before anyone else had a turn. */
function discardInTurns(request: IncomingMessage): void {
  let sizeBytes = 0;
  request.resume().on('data', (bytes: Buffer) => {
    if ((sizeBytes += bytes.length) < DISCARDED_BYTES_PER_TURN) return;
    sizeBytes = 0;
    request.pause();
    unwantedReads.run(() => request.resume());
  });
}
