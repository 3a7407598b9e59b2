// What the server does for clients on slow links, and for whoever sets one up.
import assert from 'node:assert/strict';
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { createInterface } from 'node:readline';
import { test } from 'node:test';
import { setTimeout } from 'node:timers/promises';
import { signToken } from '../../server/index.ts';
import { Clients, SECRET, startTestServer, token } from '../support/server.ts';
import { SocketClient } from '../support/socket-client.ts';
import { range } from './world.ts';

test('a replay comes in pages only for a client that asks', async () => {
  await using server = await startTestServer();
  const sent = range(12).map((number) => `${number}`.padEnd(number === 5 ? 40_000 : 5000, 'é'));
  for (const data of sent) await server.publish('long', data);
  const [plain, paged] = [await server.connect(), await server.connect()];
  assert.equal((await plain.subscribe('long', { since: 0 })).history.length, sent.length);
  await paged.subscribe('long', { since: 0, paged: true });
  const pages = paged.frames.all.filter(({ history }) => history);
  assert.deepEqual(
    pages.flatMap(({ history }) => history.map(({ data }) => data)),
    sent,
  );
  assert.deepEqual(
    pages.map(({ type }) => type),
    [...Array(sent.length - 1).fill('history'), 'subscribed'],
  );
  assert.equal((await paged.subscribe('long', { paged: 'yes' })).type, 'error');
});

test('a client that pings stays connected while its next subscribe waits behind a replay', async () => {
  await using server = await startTestServer({ heartbeatTimeout: '1s' });
  for (const number of range(40)) await server.publish('long', `${number}`.padEnd(200_000, 'x'));
  const client = await server.connect();
  client.socket.pause();
  const replies = Promise.all([
    client.subscribe('long', { since: 0, paged: true }),
    client.subscribe('next'),
  ]);
  for (let ping = 0; ping < 12; ping++) await setTimeout(200, client.send({ type: 'ping' }));
  client.socket.resume();
  assert.deepEqual(
    (await replies).map(({ type }) => type),
    ['subscribed', 'subscribed'],
  );
});

test("the log names a setup's mistakes, each once, and no token", async (t) => {
  const options = {
    httpPort: 0,
    wsPort: 0,
    workers: 0,
    jwtSecret: SECRET,
    corsOrigins: 'https://app.example',
  };
  const program = `
    import { startServer } from '${new URL('../../server/index.ts', import.meta.url)}';
    const { url, wsUrl } = await startServer(${JSON.stringify({ ...options, host: '127.0.0.1', logLevel: 'warn' })}, {});
    console.error(JSON.stringify([url, wsUrl]));`;
  const child = spawn(process.execPath, ['--input-type=module', '-e', program]);
  t.after(() => child.kill('SIGKILL'));
  const lines = createInterface({ input: child.stdout })[Symbol.asyncIterator]();
  const [url, wsUrl] = JSON.parse((await once(child.stderr, 'data')).toString());
  const server = new Clients(url, wsUrl);

  const misSigned = await signToken('another secret', { sub: 'ada' }, { expiresInSeconds: 60 });
  for (const origin of ['http://localhost:3000', 'http://localhost:3001'])
    await assert.rejects(SocketClient.open(wsUrl, undefined, { origin }));
  for (const presented of [await token({ sub: 'ada' }, -600), misSigned, misSigned])
    await server.http('GET', '/v1/topics/a/history', { token: presented });
  await server.http('GET', '/ws');

  const causes = [];
  while (!/Upgrade/.test(causes.at(-1))) {
    const { value } = await lines.next();
    assert.ok(!value.includes(misSigned));
    if (value.includes('"cause"')) causes.push(JSON.parse(value).cause);
  }
  assert.equal(causes.length, 3);
  assert.match(causes.join(), /localhost:3000.*CORS_ORIGINS.*signature does not match/);
});
