import assert from 'node:assert/strict';
import { test } from 'node:test';
import { serviceToken, startTestServer } from '../support/server.ts';
import { SocketClient } from '../support/socket-client.ts';
import { get } from './support/clients.ts';

const PRODUCTION = { NODE_ENV: 'production' };
const HISTORY = '/v1/topics/a/history';
const VIA_TLS = { 'x-forwarded-proto': 'https' };

test('production refuses plaintext, whatever an untrusted peer says, but for the health checks', async () => {
  await using server = await startTestServer(
    { trustedProxies: 'private,192.0.2.7,2001:db8::/32' },
    PRODUCTION,
  );
  for (const path of [HISTORY, '/v1/subscribe?topics=a', '/console', '/healthz/more']) {
    const { status, json } = await server.http('GET', path, { headers: VIA_TLS });
    assert.deepEqual([status, json.code], [403, 'tls_required']);
  }
  await assert.rejects(SocketClient.open(server.wsUrl, serviceToken, { headers: VIA_TLS }), /403/);
  for (const path of ['/healthz', '/readyz']) assert.equal((await server.http('GET', path)).status, 200);
});

test('a trusted proxy is believed when it says that every hop used TLS', async () => {
  await using server = await startTestServer({ trustedProxies: 'loopback' }, PRODUCTION);
  const cases: [Record<string, string>, number][] = [
    [VIA_TLS, 200],
    [{ 'x-forwarded-proto': 'HTTPS, wss' }, 200],
    [{ forwarded: 'for=192.0.2.1;proto="https"' }, 200],
    [{}, 403],
    [{ 'x-forwarded-proto': 'https, http' }, 403],
    [{ 'x-forwarded-proto': 'http', forwarded: 'proto=https' }, 403],
    [{ forwarded: 'for=192.0.2.1' }, 403],
  ];
  for (const [headers, status] of cases)
    assert.equal((await server.http('GET', HISTORY, { headers })).status, status, JSON.stringify(headers));
  await (await SocketClient.open(server.wsUrl, serviceToken, { headers: VIA_TLS })).close();
});

test('a bad TRUSTED_PROXIES, or production without keys, stops the start', async () => {
  for (const trustedProxies of ['proxy.internal', '10.0.0.0/33', '10.0.0/8', '::1/'])
    await assert.rejects(startTestServer({ trustedProxies }), /TRUSTED_PROXIES=.*expected addresses/);
  await assert.rejects(startTestServer({ jwtSecret: undefined }, PRODUCTION), /needs JWT_SECRET/);
});

test("only listed origins, the server's own, and clients with none get in, on every transport", async () => {
  await using server = await startTestServer({ corsOrigins: 'https://app.example' });
  for (const origin of ['https://app.example', server.url, undefined]) {
    await (await SocketClient.open(`${server.url}/ws`, serviceToken, { origin })).close();
    assert.equal((await server.http('GET', HISTORY, { headers: origin ? { origin } : {} })).status, 200);
  }
  for (const origin of ['https://app.example.evil.example', 'http://app.example', 'null']) {
    await assert.rejects(SocketClient.open(server.wsUrl, serviceToken, { origin }), /403/);
    const { status, headers, text } = await get(`${server.url}/v1/subscribe?topics=a&token=${serviceToken}`, {
      origin,
    });
    assert.deepEqual([status, headers['access-control-allow-origin']], [403, undefined]);
    assert.match(text, /CORS_ORIGINS/);
  }
});
