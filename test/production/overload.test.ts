import assert from 'node:assert/strict';
import { describe, test } from 'node:test';
import { gzipSync } from 'node:zlib';
import { EventSource } from 'eventsource';
import { eventually, Inbox } from '../support/inbox.ts';
import { adminToken, type Clients, serviceToken, startTestServer, token } from '../support/server.ts';
import { SocketClient } from '../support/socket-client.ts';
import { AS_SERVICE, get, openRequest, openSocket } from './support/clients.ts';
import { Host } from './support/host.ts';

/** Subscribes, and returns a check that the same connection still gets messages. */
async function establishReader(server: Clients): Promise<() => Promise<void>> {
  const reader = await server.connect();
  await reader.subscribe('established');
  return async () => {
    const { offset } = await reader.publish('established', 'still here');
    assert.equal((await reader.message()).offset, offset);
  };
}

function times<Value>(count: number, make: (index: number) => Promise<Value>): Promise<Value[]> {
  return Promise.all(Array.from({ length: count }, (_, index) => make(index)));
}

describe('an overloaded host', { concurrency: 2 }, () => {
  test('refuses connections past its limit in a way that each kind of client retries', async (t) => {
    await using server = await startTestServer({ workers: 2, maxConnections: 4 });
    const stillReads = await establishReader(server);
    const early = await server.connect(null);
    const others = [await server.connect(), await server.connect(), await server.sse('topics=a')];

    await assert.rejects(SocketClient.open(server.wsUrl), /503/);
    assert.equal((await early.request({ type: 'auth', token: serviceToken })).code, 'unavailable');
    assert.equal((await early.closed).code, 1012);
    await server.publish('a', 'REST goes on');
    await stillReads();

    const events = new Inbox<any>();
    const source = new EventSource(`${server.url}/v1/subscribe?topics=a&token=${serviceToken}`);
    t.after(() => source.close());
    for (const name of ['error', 'subscribed']) source.addEventListener(name, (event) => events.push(event));
    assert.match((await events.take(({ data }) => data)).data, /The host is full/);
    await others[0].close();
    await events.take(({ type }) => type === 'subscribed');
  });

  test('keeps only so many sockets that have no token, and makes room for a client that has one', async (t) => {
    await using server = await startTestServer({
      maxPendingConnections: 10,
      requestTimeout: 600,
      authTimeout: 600,
    });
    const stillReads = await establishReader(server);
    const silent = await server.connect(null);
    const sockets = await times(60, () => openSocket(t, server.running.httpPort));
    const openCount = () => sockets.filter(({ socket }) => !socket.destroyed).length;
    await eventually(() => openCount() <= 10);

    await eventually(() => server.connect().catch(() => undefined));
    await silent.closed;
    await stillReads();
  });

  test('drops sockets that send much and no token', async (t) => {
    await using server = await startTestServer({ maxMemory: '128MB', requestTimeout: 600 });
    const stillReads = await establishReader(server);
    const modest = await openSocket(t, server.running.httpPort);
    modest.socket.write('GET /healthz HTTP/1.1\r\nHost: a\r\nConnection: close\r\n');
    const heavy = await times(160, () => openSocket(t, server.running.httpPort));
    for (const { socket } of heavy) socket.write(`GET / HTTP/1.1\r\nX: ${'x'.repeat(60_000)}`);
    await eventually(() => heavy.filter(({ socket }) => !socket.destroyed).length * 60_000 < 8 * 2 ** 20);

    modest.socket.write('\r\n');
    assert.match(await modest.said, /^HTTP\/1.1 200/);
    await stillReads();
  });

  test('answers slow headers, a slow body and silence with 408', async (t) => {
    await using server = await startTestServer({ requestTimeout: '500ms' });
    const [silent, dripping] = await times(2, () => openSocket(t, server.running.httpPort));
    dripping.socket.write('GET /healthz HTTP/1.1\r\nX: ');
    const drip = setInterval(() => dripping.socket.write('x'), 50);
    t.after(() => clearInterval(drip));
    const body = openRequest(`${server.url}/v1/topics/a/messages`, 'POST');
    body.request.write('{"data":');
    for (const { said } of [silent, dripping]) assert.match(await said, /^HTTP\/1.1 408[^]*"timeout"/);
    assert.equal((await body.answer()).status, 408);
  });

  test('holds only so many large bodies at once, and goes on taking small ones', async () => {
    await using server = await startTestServer({
      maxMemory: '128MB',
      maxBatchBytes: '2MB',
      requestTimeout: 600,
    });
    const uploads = Array.from({ length: 8 }, () => openRequest(`${server.url}/v1/messages`, 'POST'));
    for (const { request } of uploads) request.write(' '.repeat(1_900_000));
    const { status, headers } = await Promise.race(uploads.map(({ answer }) => answer()));
    assert.deepEqual([status, headers['retry-after']], [503, '1']);
    await server.publish('a', 'small');

    for (const { request } of uploads) request.destroy();
    const body = `${' '.repeat(1_900_000)}{"messages":[{"topic":"a","data":1}]}`;
    await eventually(async () => (await server.http('POST', '/v1/messages', { body })).status === 200);
    const swollen = { body: gzipSync(Buffer.alloc(20_000_000)), headers: { 'content-encoding': 'gzip' } };
    for (const answer of await times(10, () => server.http('POST', '/v1/messages', swollen)))
      assert.equal(answer.status, 413);
  });

  test("refuses a flood of subscribes by one user, and nobody else's", async () => {
    await using server = await startTestServer({ rateLimitSubscribe: 2 });
    const grants = { pubsub: { subscribe: ['**'] } };
    const flooding = await token({ sub: 'flood', ...grants });
    const tabs = await times(2, () => server.connect(flooding));
    const replies = await times(20, (n) => tabs[n % 2].subscribe(`t${n}`));
    const refused = replies.filter(({ code }) => code === 'rate_limited');
    assert.ok(refused.length > 0 && refused.every((reply) => reply.retry_after_ms > 0));

    const other = await server.connect(await token({ sub: 'other', ...grants }));
    assert.equal((await other.subscribe('t0')).type, 'subscribed');
    await eventually(async () => (await tabs[0].subscribe('later')).type === 'subscribed');
  });

  test('refuses subscriptions past its memory for them, whole, until others have left', async () => {
    await using server = await startTestServer({ subscriptionsMaxBytes: '100KB' });
    const stillReads = await establishReader(server);
    const names = (prefix: string, count: number) =>
      Array.from({ length: count }, (_, n) => `${prefix}.t${n}`);
    const [first, second] = [await server.connect(), await server.connect()];
    assert.equal((await first.subscribe(names('huge', 100))).code, 'subscription_limit');
    assert.equal((await first.subscribe(names('first', 30))).type, 'subscribed');
    assert.equal((await second.subscribe(names('second', 30))).code, 'unavailable');
    assert.equal((await server.http('GET', '/v1/topics/second.t0/presence')).json.count, 0);
    await stillReads();

    await first.close();
    await eventually(async () => (await second.subscribe(names('second', 30))).type === 'subscribed');
  });

  test('closes a wildcard reader whose topics outgrow that memory', async () => {
    await using server = await startTestServer({ subscriptionsMaxBytes: '100KB' });
    const stillReads = await establishReader(server);
    const greedy = await server.connect();
    await greedy.subscribe('growing.*');
    const messages = Array.from({ length: 200 }, (_, n) => ({ topic: `growing.t${n}`, data: n }));
    await server.http('POST', '/v1/messages', { body: { messages } });
    assert.equal((await greedy.closed).code, 1012);
    await stillReads();
  });

  test('takes in a crowd that comes at once, and lets all of it go when it drops at once', async () => {
    await using server = await startTestServer({ workers: 2, maxConnectionsPerUser: 0 });
    const stillReads = await establishReader(server);
    const members = async () => (await server.http('GET', '/v1/topics/crowd/presence')).json.count;
    const crowd = await times(400, async (n) => {
      if (n % 4 === 0) return server.sse('topics=crowd');
      const client = await server.connect();
      await client.subscribe('crowd');
      return client;
    });
    await eventually(async () => (await members()) === 400);
    for (const client of crowd) void client.close();
    await stillReads();
    await eventually(async () => (await members()) === 0);
  });

  test('publishes whole requests of a crowd that leaves before its tokens have been checked', async (t) => {
    await using server = await startTestServer({ workers: 0 });
    const reader = await server.connect();
    await reader.subscribe('hasty');
    const tokens = await times(100, (n) => token({ sub: `s${n}`, scope: 'pubsub:service' }));
    const sockets = await times(100, () => openSocket(t, server.running.httpPort));
    for (const [n, { socket }] of sockets.entries()) {
      const head = `Host: a\r\nAuthorization: ${tokens[n]}\r\nContent-Length: 10`;
      socket.end(`POST /v1/topics/hasty/messages HTTP/1.1\r\n${head}\r\n\r\n{"data":1}`);
    }
    for (let offset = 1; offset <= 100; offset++) assert.equal((await reader.message()).offset, offset);
  });

  test('gives a wildcard just the topics that it may read, of more than are decided in one turn', async () => {
    await using server = await startTestServer({ workers: 2 });
    const topics = Array.from({ length: 3000 }, (_, n) => `many.${n % 7 ? 'theirs' : 'mine'}.t${n}`);
    for (let first = 0; first < topics.length; first += 1000) {
      const messages = topics.slice(first, first + 1000).map((topic) => ({ topic, data: 1 }));
      assert.equal((await server.http('POST', '/v1/messages', { body: { messages } })).status, 200);
    }
    const reader = await server.connect(await token({ sub: 'u', pubsub: { subscribe: ['many.mine.*'] } }));
    const { positions } = await reader.subscribe('many.**');
    assert.deepEqual(Object.keys(positions).sort(), topics.filter((topic) => topic.includes('mine')).sort());
  });

  test('forgets the oldest of endless one-message topics', async () => {
    await using server = await startTestServer({ historyMaxBytes: '1MB' });
    const stillReads = await establishReader(server);
    for (let batch = 0; batch < 20; batch++) {
      const messages = Array.from({ length: 1000 }, (_, n) => ({ topic: `once.b${batch}.n${n}`, data: n }));
      assert.equal((await server.http('POST', '/v1/messages', { body: { messages } })).status, 200);
    }
    const stats = async () => (await server.http('GET', '/v1/stats', { token: adminToken })).json.shards[0];
    await eventually(async () => (await stats()).topics < 5000);
    assert.equal((await server.http('GET', '/v1/topics/once.b19.n999/history')).json.messages.length, 1);
    await stillReads();
  });

  for (const WORKERS of ['0', '2']) {
    test(
      `keeps file descriptors in reserve (WORKERS=${WORKERS})`,
      { skip: process.platform !== 'linux' },
      async (t) => {
        const host = await Host.withFileLimit(t, 256, { WORKERS, REQUEST_TIMEOUT: '600' });
        const stillReads = await establishReader(host);
        const { maxConnections } = host.log.all.find(({ msg }) => msg === 'Listening');
        for (let count = 1; count < maxConnections; count++) await host.connect();
        await assert.rejects(host.connect(), /503/);

        const sockets = await times(300, () => openSocket(t, host.port));
        await eventually(
          () => sockets.filter(({ socket }) => !socket.destroyed).length < 256 - maxConnections,
        );
        await stillReads();
        await eventually(() => get(`${host.url}/healthz`, AS_SERVICE).catch(() => undefined));
        assert.deepEqual(
          host.log.all.filter((line) => line.err),
          [],
        );
      },
    );
  }
});
