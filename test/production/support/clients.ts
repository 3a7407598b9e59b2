import { once } from 'node:events';
import { request as httpRequest } from 'node:http';
import { type ClientHttp2Session, connect as connectHttp2 } from 'node:http2';
import { request as httpsRequest } from 'node:https';
import { connect, type Socket } from 'node:net';
import { text } from 'node:stream/consumers';
import type { TestContext } from 'node:test';
import { serviceToken } from '../../support/server.ts';
import { SseClient } from '../../support/sse-client.ts';

export const AS_SERVICE = { authorization: `Bearer ${serviceToken}` };

/** One HTTP/1.1 request on a connection of its own, for the caller to write and end. */
export function openRequest(url: string, method = 'GET', headers: object = AS_SERVICE) {
  const request = (url.startsWith('https') ? httpsRequest : httpRequest)(url, {
    method,
    headers: { ...headers },
    agent: false,
  });
  const response = once(request, 'response').then(([first]) => first);
  const answer = () =>
    response.then(async (found) => ({
      status: found.statusCode,
      headers: found.headers,
      text: await text(found),
    }));
  response.catch(() => {});
  request.on('error', () => {}).flushHeaders();
  return { request, response, answer };
}

export function get(url: string, headers?: object) {
  const { request, answer } = openRequest(url, 'GET', headers);
  request.end();
  return answer();
}

/** A piped stream of plain text. */
export function openPipe(url: string, topic: string, query = '', headers: object = {}) {
  const { request, answer } = openRequest(`${url}/v1/topics/${topic}/streams?format=text${query}`, 'POST', {
    ...AS_SERVICE,
    ...headers,
  });
  return { request, outcome: async () => JSON.parse((await answer()).text) };
}

/** A TCP socket, and all that the server has said on it by the time that it closes. */
export async function openSocket(
  t: TestContext,
  port: number,
): Promise<{ socket: Socket; said: Promise<string> }> {
  const socket = connect(port, '127.0.0.1').on('error', () => {});
  t.after(() => socket.destroy());
  let heard = '';
  socket.on('data', (chunk) => (heard += chunk));
  const said = new Promise<string>((resolve) => socket.on('close', () => resolve(heard)));
  await Promise.race([new Promise((resolve) => socket.once('connect', resolve)), said]);
  return { socket, said };
}

/** One HTTP/2 connection, as a service. */
export class Http2Client {
  readonly session: ClientHttp2Session;

  constructor(t: TestContext, url: string) {
    this.session = connectHttp2(url).on('error', () => {});
    t.after(() => this.session.destroy());
  }

  open(method: string, path: string, headers: object = {}) {
    const stream = this.session.request({ ':method': method, ':path': path, ...AS_SERVICE, ...headers });
    const head = once(stream, 'response').then(([found]) => found);
    head.catch(() => {});
    stream.on('error', () => {});
    return {
      stream,
      head,
      answer: async () => ({ status: (await head)[':status'], text: await text(stream) }),
    };
  }

  send(method: string, path: string, body?: unknown) {
    const { stream, answer } = this.open(method, path);
    if (body !== undefined) stream.end(JSON.stringify(body));
    return answer();
  }

  /** Resolves once the subscription is confirmed. */
  async sse(query: string): Promise<SseClient> {
    const client = new SseClient(this.open('GET', `/v1/subscribe?${query}`).stream as never);
    await client.next('subscribed');
    return client;
  }
}
