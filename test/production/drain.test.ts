import assert from 'node:assert/strict';
import { once } from 'node:events';
import { copyFileSync } from 'node:fs';
import { describe, test } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import { eventually } from '../support/inbox.ts';
import { needs } from '../support/needs.ts';
import { startTestServer } from '../support/server.ts';
import { SocketClient } from '../support/socket-client.ts';
import { trustedCertificate } from './support/certificate.ts';
import { AS_SERVICE, get, Http2Client, openPipe, openRequest } from './support/clients.ts';
import { Host } from './support/host.ts';

/** Longer than a test may run, so a stop that waited for it would fail. */
const FOR_EVER = { drainPeriod: '1h', drainTimeout: '1h' };

describe('a host that is stopping', { concurrency: 2 }, () => {
  test('says so, sheds new readers, and lets a pipe and its readers finish', async (t) => {
    const host = await Host.start(t, { DRAIN_PERIOD: '1h', DRAIN_TIMEOUT: '1h' });
    const [idle, socket, sse] = [await host.connect(), await host.connect(), await host.sse('topics=answer')];
    await Promise.all([socket.subscribe('answer'), sse.next('subscribed')]);
    const pipe = openPipe(host.url, 'answer');
    pipe.request.write('Hello');
    await Promise.all([socket.message('token'), sse.message('token')]);

    host.child.kill('SIGTERM');
    assert.deepEqual(await idle.closed, { code: 1012, reason: 'unavailable' });
    await eventually(async () =>
      (await Promise.all([1, 2].map(() => get(`${host.url}/readyz`)))).every(({ status }) => status === 503),
    );
    assert.equal((await get(`${host.url}/healthz`)).status, 200);
    await assert.rejects(SocketClient.open(host.wsUrl), /503/);
    const shed = await get(`${host.url}/v1/subscribe?topics=answer`);
    assert.equal(shed.status, 200);
    assert.match(shed.text, /^retry: \d+\nevent: error\ndata: .*"unavailable"/);
    const published = await host.http('POST', '/v1/topics/other/messages', { body: { data: 1 } });
    assert.deepEqual([published.status, published.headers.get('connection')], [200, 'close']);

    pipe.request.end(' there');
    assert.equal((await pipe.outcome()).status, 'completed');
    for (const reader of [socket, sse])
      assert.equal((await reader.message('message.complete')).data.content, 'Hello there');
    assert.equal((await socket.closed).code, 1012);
    assert.equal((await sse.next('error')).code, 'unavailable');
    assert.equal(await host.exited, 0);
  });

  for (const workers of [0, 2]) {
    test(`refuses late pipes, and ends one that misses the deadline (WORKERS=${workers})`, async () => {
      await using server = await startTestServer({ workers, drainPeriod: 0, drainTimeout: 2 });
      const reader = await server.connect();
      await reader.subscribe('answer');
      const pipe = openPipe(server.url, 'answer');
      pipe.request.write('Hello');
      await reader.message('token');

      const closed = server.running.close();
      await eventually(async () => (await get(`${server.url}/readyz`)).status === 503);
      assert.equal((await openPipe(server.url, 'late').outcome()).code, 'unavailable');
      assert.equal((await reader.message('stream.error')).data.code, 'unavailable');
      const { status, code } = await pipe.outcome();
      assert.deepEqual([status, code], ['failed', 'unavailable']);
      await closed;
    });
  }

  test('moves its clients off a few at a time', async () => {
    await using server = await startTestServer({ drainPeriod: 1 });
    const clients = await Promise.all(Array.from({ length: 100 }, () => server.connect()));
    const startedAt = performance.now();
    void server.running.close();
    const times = await Promise.all(
      clients.map(({ closed }) => closed.then(() => performance.now() - startedAt)),
    );
    // Load can only make clients leave later.
    assert.ok(times.filter((ms) => ms < 250).length <= 35);
    assert.ok(Math.max(...times) > 850);
  });

  test('answers a request that is under way', async () => {
    await using server = await startTestServer({ workers: 2, ...FOR_EVER });
    const { request, answer } = openRequest(`${server.url}/v1/topics/a/messages`, 'POST', {
      ...AS_SERVICE,
      expect: '100-continue',
    });
    await once(request, 'continue');
    const closed = server.running.close();
    await sleep(1300);
    request.end('{"data":1}');
    assert.equal((await answer()).status, 200);
    await closed;
  });

  test('sends GOAWAY, and does not wait for idle connections', needs('openssl'), async (t) => {
    await using server = await startTestServer({ ...trustedCertificate(), ...FOR_EVER });
    const http2 = new Http2Client(t, server.url);
    const reader = await http2.sse('topics=a');
    await server.publish('a', 1);
    await Promise.all([once(http2.session, 'goaway'), server.running.close()]);
    assert.equal((await reader.next('error')).code, 'unavailable');
  });

  test('waits for nothing in development mode', async () => {
    await using server = await startTestServer({
      jwtSecret: undefined,
      drainPeriod: undefined,
      drainTimeout: undefined,
    });
    const { serviceToken } = server.running.development!;
    const reader = await server.connect(serviceToken);
    await reader.subscribe('answer');
    const { request } = openRequest(`${server.url}/v1/topics/answer/streams?format=text`, 'POST', {
      authorization: serviceToken,
    });
    request.write('Hello');
    await reader.message('token');
    await Promise.race([
      server.running.close(),
      sleep(15_000, undefined, { ref: false }).then(() => assert.fail('It drained')),
    ]);
    assert.equal((await reader.message('stream.error')).data.code, 'unavailable');
  });
});

test('SIGHUP does not end a host that has a certificate', needs('openssl'), async (t) => {
  const [files, next] = [trustedCertificate('first'), trustedCertificate('second')];
  const host = await Host.start(t, { WORKERS: '0', TLS_CERT: files.tlsCert, TLS_KEY: files.tlsKey });
  await host.connect();
  copyFileSync(next.tlsCert, files.tlsCert);
  copyFileSync(next.tlsKey, files.tlsKey);
  host.child.kill('SIGHUP');
  await host.log.take(({ subject }) => subject === 'CN=second');
  assert.equal((await host.http('GET', '/readyz')).status, 200);
});
