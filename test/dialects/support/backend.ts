import { once } from 'node:events';
import { createServer, type IncomingHttpHeaders, type ServerResponse } from 'node:http';
import type { AddressInfo } from 'node:net';
import { text } from 'node:stream/consumers';
import type { TestContext } from 'node:test';
import type { ServerOptions } from '../../../server/index.ts';
import { Inbox } from '../../support/inbox.ts';
import { startTestServer } from '../../support/server.ts';

/** One request to the backend, which the test answers as it likes. */
export class Call {
  readonly raw: string;
  readonly body: any;
  readonly headers: IncomingHttpHeaders;
  readonly response: ServerResponse;
  readonly closed: Promise<unknown>;

  constructor(raw: string, headers: IncomingHttpHeaders, response: ServerResponse) {
    this.raw = raw;
    this.body = JSON.parse(raw);
    this.headers = headers;
    this.response = response;
    this.closed = once(response, 'close');
  }

  /** Streams one line of NDJSON. */
  emit(type: string, data: object = {}): this {
    if (!this.response.headersSent) this.response.setHeader('content-type', 'application/x-ndjson');
    this.response.write(`${JSON.stringify({ type, data })}\n`);
    return this;
  }

  say(...tokens: string[]): this {
    for (const content of tokens) this.emit('token', { content });
    return this;
  }

  end(): void {
    this.response.end();
  }

  answer(status: number, body?: object): void {
    this.response.writeHead(status).end(body && JSON.stringify(body));
  }
}

export async function startBackend(t: TestContext) {
  const calls = new Inbox<Call>();
  const server = createServer(async (request, response) =>
    calls.push(new Call(await text(request), request.headers, response)),
  );
  await once(server.listen(0, '127.0.0.1'), 'listening');
  t.after(() => server.close().closeAllConnections());
  const url = `http://127.0.0.1:${(server.address() as AddressInfo).port}/run`;
  return { url, calls, next: () => calls.take(() => true, 'a call to the backend') };
}

/** A server with every dialect on, and its backend. Both end with the test. */
export async function startPair(t: TestContext, options: ServerOptions = {}) {
  const backend = await startBackend(t);
  return { backend, server: await startHost(t, { agentUrl: backend.url, ...options }) };
}

export async function startHost(t: TestContext, options: ServerOptions = {}) {
  const dialects = 'event-bus,agent-platform,spaces,event-channels';
  const server = await startTestServer({ dialects, drainPeriod: 0, drainTimeout: 0, ...options });
  t.after(() => server.close());
  return server;
}
