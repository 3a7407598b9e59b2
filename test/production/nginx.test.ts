import assert from 'node:assert/strict';
import { test } from 'node:test';
import { needs } from '../support/needs.ts';
import { serviceToken, startTestServer } from '../support/server.ts';
import { SocketClient } from '../support/socket-client.ts';
import { get, Http2Client, openPipe } from './support/clients.ts';
import { startNginx } from './support/nginx.ts';

const NEEDS = needs('nginx', 'openssl');

function startBehindProxy(options: object = {}) {
  return startTestServer(
    { trustedProxies: '127.0.0.1', corsOrigins: 'https://app.example', ...options },
    { NODE_ENV: 'production' },
  );
}

for (const file of ['nginx.conf', 'nginx-one-host.conf'])
  test(
    `${file} passes on WebSocket, SSE and a pipe piece by piece, answers for a host that is down, and logs no token`,
    NEEDS,
    async (t) => {
      await using server = await startBehindProxy();
      const proxy = await startNginx(t, [server.running.httpPort], file);
      const http2 = new Http2Client(t, proxy.url);
      const socket = await SocketClient.open(`${proxy.wsUrl}?token=${serviceToken}`, undefined, {
        origin: proxy.url,
      });
      await socket.subscribe('answer');
      const readers = [socket, await http2.sse('topics=answer')];

      const [overHttp1, overHttp2] = [
        openPipe(proxy.url, 'answer').request,
        http2.open('POST', '/v1/topics/answer/streams?format=text').stream,
      ];
      for (const body of [overHttp1, overHttp2]) {
        for (const piece of ['one', 'two']) {
          body.write(piece);
          for (const reader of readers) assert.equal((await reader.message('token')).data.content, piece);
        }
        body.end();
        for (const reader of readers)
          assert.equal((await reader.message('message.complete')).data.content, 'onetwo');
      }
      await (await SocketClient.open(proxy.wsUrl.replace('/ws', '/v1/pipe'))).close();
      const messages = Array.from({ length: 10 }, () => ({ topic: 'large', data: 'x'.repeat(200_000) }));
      assert.equal((await proxy.http('POST', '/v1/messages', { body: { messages } })).status, 200);

      await server.running.close();
      const shed = await get(`${proxy.url}/v1/subscribe?topics=a&token=${serviceToken}`, {
        accept: 'text/event-stream',
      });
      assert.deepEqual(
        [shed.status, shed.headers['content-type'], shed.text],
        [200, 'text/event-stream', 'retry: 2000\n\n'],
      );
      const origin = 'https://app.example';
      const asks = {
        'access-control-request-method': 'POST',
        'access-control-request-headers': 'authorization',
      };
      const preflight = await proxy.http('OPTIONS', '/v1/topics/a/messages', {
        headers: { origin, ...asks },
      });
      const refused = await proxy.http('POST', '/v1/topics/a/messages', {
        body: { data: 1 },
        headers: { origin, accept: 'text/event-stream' },
      });
      assert.deepEqual([preflight.status, refused.status, refused.json.code], [204, 503, 'unavailable']);
      assert.equal(preflight.headers.get('access-control-allow-headers'), 'authorization');
      for (const { headers } of [preflight, refused])
        assert.equal(headers.get('access-control-allow-origin'), origin);
      assert.equal(refused.headers.get('access-control-expose-headers'), 'Retry-After');
      assert.match(proxy.log(), /GET \/ws 101/);
      assert.ok(!proxy.log().includes(serviceToken));
    },
  );

test('nginx tries the next host for a WebSocket, and full hosts still take publishes', NEEDS, async (t) => {
  await using small = await startBehindProxy({ maxConnections: 1 });
  await using large = await startBehindProxy({ maxConnections: 3 });
  const proxy = await startNginx(t, [small.running.httpPort, large.running.httpPort]);
  for (let count = 0; count < 4; count++) await proxy.connect();
  await assert.rejects(proxy.connect(), /503/);
  await proxy.publish('a', 1);
});
