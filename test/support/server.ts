import { after, before, describe } from 'node:test';
import { type RunningServer, type ServerOptions, signToken, startServer } from '../../server/index.ts';
import { SocketClient } from './socket-client.ts';
import { SseClient } from './sse-client.ts';

export const SECRET = 'a-secret-for-tests-that-is-long-enough';

export function token(claims: Record<string, unknown>, expiresInSeconds = 3600): Promise<string> {
  return signToken(SECRET, claims, { expiresInSeconds });
}

export const serviceToken = await token({ sub: 'backend', scope: 'pubsub:service' });
export const adminToken = await token({ sub: 'operator', scope: 'pubsub:admin' });

export interface HttpOptions {
  /** The service token by default; `null` for none. */
  token?: string | null;
  /** A string or bytes go as they are, and anything else as JSON. */
  body?: unknown;
  headers?: Record<string, string>;
}

/** Clients of one server, wherever it runs. */
export class Clients {
  readonly url: string;
  readonly wsUrl: string;
  readonly #open: { close(): Promise<void> }[] = [];

  constructor(url: string, wsUrl: string) {
    this.url = url;
    this.wsUrl = wsUrl;
  }

  /** A WebSocket that has authenticated; with `null`, one that has not. */
  async connect(as: string | null = serviceToken): Promise<SocketClient> {
    const client = await SocketClient.open(this.wsUrl, as ?? undefined);
    this.#open.push(client);
    return client;
  }

  /** `target` is a path, or the query of `/v1/subscribe`. */
  async sse(target: string, as = serviceToken, headers?: Record<string, string>): Promise<SseClient> {
    const client = await SseClient.open(
      this.url + (target.startsWith('/') ? target : `/v1/subscribe?${target}`),
      as,
      headers,
    );
    this.#open.push(client);
    return client;
  }

  async http(method: string, path: string, { token = serviceToken, body, headers }: HttpOptions = {}) {
    const response = await fetch(this.url + path, {
      method,
      headers: { ...(token && { authorization: `Bearer ${token}` }), ...headers },
      body:
        body === undefined || typeof body === 'string' || body instanceof Uint8Array
          ? (body as any)
          : JSON.stringify(body),
    });
    const text = await response.text();
    const json: any =
      response.headers.get('content-type')?.includes('json') && text ? JSON.parse(text) : undefined;
    return { status: response.status, headers: response.headers, text, json };
  }

  /** Publishes over REST, and returns the receipt. */
  async publish(topic: string, data: unknown, fields: object = {}): Promise<any> {
    const { status, json } = await this.http('POST', `/v1/topics/${topic}/messages`, {
      body: { data, ...fields },
    });
    if (status !== 200) throw new Error(`Publishing failed: ${JSON.stringify(json)}`);
    return json;
  }

  async closeClients(): Promise<void> {
    await Promise.all(this.#open.splice(0).map((client) => client.close()));
  }
}

export class TestServer extends Clients {
  readonly running: RunningServer;

  constructor(running: RunningServer) {
    super(running.url, running.wsUrl);
    this.running = running;
  }

  async close(): Promise<void> {
    await this.closeClients();
    await this.running.close();
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }
}

/** A real server on free loopback ports, with no threads and no rate limits unless `options` say so. */
export async function startTestServer(options: ServerOptions = {}, environment = {}): Promise<TestServer> {
  const usual = {
    host: '127.0.0.1',
    httpPort: 0,
    wsPort: 0,
    workers: 0,
    jwtSecret: SECRET,
    logLevel: 'error',
    drainTimeout: 0,
    drainPeriod: 0,
  };
  return new TestServer(
    await startServer({ ...usual, rateLimitService: 0, rateLimitUser: 0, ...options }, environment),
  );
}

/** Declares the same tests once for each number of workers, each time over one server. */
export function onEveryShape(
  options: ServerOptions,
  tests: (server: () => TestServer) => void,
  counts = [0, 1, 4],
): void {
  for (const workers of counts) {
    describe(`WORKERS=${workers}`, { concurrency: true }, () => {
      let server: TestServer;
      before(async () => (server = await startTestServer({ ...options, workers })));
      after(() => server.close());
      tests(() => server);
    });
  }
}
