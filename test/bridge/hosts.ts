import type { ServerOptions } from '../../server/index.ts';
import { eventually } from '../support/inbox.ts';
import { type Clients, startTestServer, type TestServer } from '../support/server.ts';
import type { SocketClient } from '../support/socket-client.ts';

let prefixes = 0;
let keys = 0;

/** Hosts that are one server, and strangers to those of any other test on the same Redis. */
export class Hosts {
  readonly prefix = `test${++prefixes}`;
  readonly #options: ServerOptions;
  readonly #running: TestServer[] = [];

  constructor(redisUrl: string | undefined, options: ServerOptions = {}) {
    this.#options = { redisUrl, redisPrefix: this.prefix, ...options };
  }

  async start(options: ServerOptions = {}): Promise<TestServer> {
    const host = await startTestServer({ ...this.#options, ...options });
    this.#running.push(host);
    return host;
  }

  async pair(): Promise<TestServer[]> {
    return Promise.all([this.start(), this.start()]);
  }

  /** The name of a key, on a Redis that is no cluster. */
  key(name: string): string {
    return `${this.prefix}:v1:{0}:${name}`;
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await Promise.all(this.#running.splice(0).map((host) => host.close()));
  }
}

export function untilStatus(host: Clients, status: number): Promise<boolean> {
  return eventually(async () => (await host.http('GET', '/readyz')).status === status);
}

export async function reader(host: Clients, topics: string | string[], options: object = {}) {
  const client = await host.connect();
  const subscribed = await client.subscribe(topics, options);
  if (subscribed.type !== 'subscribed') throw new Error(JSON.stringify(subscribed));
  return Object.assign(client, { subscribed });
}

export async function dataOf(client: SocketClient, count: number): Promise<any[]> {
  await client.frames.until(() => client.messages.length >= count, `${count} messages`);
  return client.messages.map(({ data }) => data);
}

export function gapsOf(client: SocketClient): string[] {
  return client.frames.all.filter(({ type }) => type === 'gap').map(({ topic }) => topic);
}

export function range(count: number, first = 0): number[] {
  return Array.from({ length: count }, (_, index) => first + index);
}

/** One message of a stream, with its answer. */
export function write(
  client: SocketClient,
  topic: string,
  type: string,
  data: object = {},
  id = 's1',
): Promise<any> {
  return client.publish(topic, { stream_id: id, ...data }, { message_type: type });
}

/** The same, with no answer asked for. */
export function pour(client: SocketClient, topic: string, type: string, data: object = {}, id = 's1'): void {
  client.send({ type: 'publish', topic, message_type: type, data: { stream_id: id, ...data } });
}

/** The text of the tokens among frames or envelopes. */
export function textOf(messages: any[]): string {
  const tokens = messages.filter((message) => (message.message_type ?? message.type) === 'token');
  return tokens.map(({ data }) => data.content).join('');
}

/** Publishes as a client does while Redis comes back: again, with the same key, for as long as it may help. */
export function publishPatiently(host: Clients, topic: string, data: unknown): Promise<any> {
  const request = { body: { data }, headers: { 'idempotency-key': `key-${++keys}` } };
  return eventually(async () => {
    const { status, json } = await host.http('POST', `/v1/topics/${topic}/messages`, request);
    return status !== 503 && json;
  });
}

export async function historyOf(host: Clients, topic: string, query = 'limit=500'): Promise<any> {
  const { json } = await host.http('GET', `/v1/topics/${topic}/history?${query}`);
  return { ...json, data: json.messages?.map(({ data }: any) => data) };
}
