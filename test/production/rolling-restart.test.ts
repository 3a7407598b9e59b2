import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { type TestContext, test } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import { EventSource } from 'eventsource';
import { parse } from 'yaml';
import { PubSub } from '../../clients/js/src/index.ts';
import { eventually } from '../support/inbox.ts';
import { needs } from '../support/needs.ts';
import { freePort, TestRedis } from '../support/redis.ts';
import { type Clients, SECRET, serviceToken } from '../support/server.ts';
import { openPipe } from './support/clients.ts';
import { connectTo, Host, topicOn } from './support/host.ts';
import { startNginx } from './support/nginx.ts';

const { services } = parse(readFileSync(new URL('../../compose.yml', import.meta.url), 'utf8'), {
  merge: true,
});
const TOPIC = 'orders';

/** What a reader has been given: the numbers that were published, and any gap. */
type Received = (number | 'gap')[];

async function sdkReader(t: TestContext, { wsUrl }: Clients): Promise<Received> {
  const received: Received = [];
  const client = new PubSub({ url: wsUrl, token: serviceToken });
  t.after(() => client.disconnect());
  await client.subscribe(TOPIC, {
    presence: false,
    onMessage: ({ data }) => received.push(data as number),
    onGap: () => received.push('gap'),
  });
  return received;
}

async function bareEventSource(t: TestContext, { url }: Clients): Promise<Received> {
  const received: Received = [];
  const source = new EventSource(`${url}/v1/subscribe?topics=${TOPIC}&presence=false&token=${serviceToken}`);
  t.after(() => source.close());
  source.addEventListener('message', ({ data }) => received.push(JSON.parse(data).data));
  source.addEventListener('gap', () => received.push('gap'));
  source.addEventListener(
    'subscribed',
    ({ data }) => JSON.parse(data).gaps.length > 0 && received.push('gap'),
  );
  await new Promise((resolve) => source.addEventListener('subscribed', resolve));
  return received;
}

/** Publishes 0, 1, 2… as a backend should: again, with the same key, until each is confirmed. */
function publishSteadily(t: TestContext, server: Clients, topic: string): () => Promise<number[]> {
  const sent: number[] = [];
  let isOver = false;
  const send = (n: number) =>
    server
      .http('POST', `/v1/topics/${topic}/messages`, {
        body: { data: n },
        headers: { 'idempotency-key': `k${n}` },
      })
      .then(
        ({ status }) => status === 200,
        () => false,
      );
  const done = (async () => {
    for (let n = 0; !isOver; sent.push(n++)) await Promise.all([eventually(() => send(n)), sleep(20)]);
    return sent;
  })();
  t.after(() => void (isOver = true));
  return () => ((isOver = true), done);
}

test(
  'a rolling restart of two hosts under load loses nothing',
  needs('redis-server', 'nginx', 'openssl'),
  async (t) => {
    await using redis = await TestRedis.start({ config: services.redis.command.split(' --').slice(1) });
    const ports = [await freePort(), await freePort()];
    const start = (port: number) =>
      Host.start(t, {
        ...services.host1.environment,
        ...{ JWT_SECRET: SECRET, REDIS_URL: redis.url, TRUSTED_PROXIES: '127.0.0.1', NODE_ENV: 'production' },
        ...{
          HTTP_PORT: String(port),
          WORKERS: '1',
          DRAIN_PERIOD: '1',
          DRAIN_TIMEOUT: '60',
          HISTORY_MAX_MESSAGES: '10000',
        },
      });
    const hosts = await Promise.all(ports.map(start));
    const proxy = await startNginx(t, ports);
    const readers = await Promise.all(
      Array.from({ length: 100 }, (_, n) => (n % 2 ? sdkReader : bareEventSource)(t, proxy)),
    );
    const finish = publishSteadily(t, proxy, TOPIC);
    const answerOf = async (id: string) =>
      (await proxy.http('GET', `/v1/topics/answers/streams/${id}`).catch(() => undefined))?.json;

    for (const [index, host] of hosts.entries()) {
      const pipe = openPipe(host.url, 'answers', `&id=s${index}`, { 'x-forwarded-proto': 'https' });
      pipe.request.write('Begun');
      await eventually(async () => (await answerOf(`s${index}`))?.content === 'Begun');
      host.child.kill('SIGTERM');
      await eventually(async () => (await host.http('GET', '/readyz')).status === 503);
      pipe.request.end(' and ended');
      assert.equal((await pipe.outcome()).status, 'completed');
      assert.equal(await host.exited, 0);
      const successor = await start(host.port);
      await eventually(async () => (await successor.http('GET', '/readyz')).status === 200);
      await eventually(async () => (await answerOf(`s${index}`))?.content === 'Begun and ended');
    }

    const sent = await finish();
    await eventually(() => readers.every((received) => received.at(-1) === sent.at(-1)));
    for (const received of readers) assert.deepEqual(received, sent);
  },
);

test("with Redis, a dead shard's topics come back with nothing lost", needs('redis-server'), async (t) => {
  await using redis = await TestRedis.start();
  const host = await Host.start(t, { REDIS_URL: redis.url, REDIS_LEASE: '3', HISTORY_MAX_MESSAGES: '10000' });
  const [reader, topic] = [await connectTo(host, 0), topicOn(1, 'orders')];
  await reader.subscribe(topic);
  await (await connectTo(host, 1)).subscribe(topic);
  const finish = publishSteadily(t, host, topic);
  await reader.message();
  await host.replace(1);
  const before = reader.messages.length;
  await reader.frames.until(() => reader.messages.length > before + 3);

  const sent = await finish();
  await reader.frames.until(() => reader.messages.at(-1).data === sent.at(-1));
  assert.deepEqual(
    reader.messages.map(({ data }) => data),
    sent,
  );
  assert.deepEqual(
    reader.frames.all.filter(({ type }) => type === 'gap'),
    [],
  );
  const members = async () => (await host.http('GET', `/v1/topics/${topic}/presence`)).json.members;
  await eventually(async () => (await members()).length === 1);
  assert.equal((await members())[0].client_id, reader.clientId);
});
