import assert from 'node:assert/strict';
import { test } from 'node:test';
import { startServer } from '../../server/index.ts';
import { resolveSettings } from '../../server/settings/index.ts';
import { Clients, startTestServer } from '../support/server.ts';

test("the defaults are HIP-56's", () => {
  const settings = resolveSettings({}, {});
  assert.partialDeepStrictEqual(settings, {
    httpPort: 8056,
    wsPort: 8057,
    historyMaxMessages: 100,
    historyMaxAge: 3_600_000,
    rateLimitService: 100,
    rateLimitUser: 10,
    maxMessageBytes: 262_144,
    maxConnectionsPerUser: 100,
    maxConnectionsPerOrg: 10_000,
    authTimeout: 5000,
    heartbeatTimeout: 30_000,
    authExpiryWarning: 60_000,
  });
});

test('an option wins over the environment, and an empty variable is unset', () => {
  const settings = resolveSettings(
    { rateLimitUser: 0 },
    { RATE_LIMIT_USER: '5', HISTORY_MAX_AGE: ' 2m ', HTTP_PORT: '', MAX_MESSAGE_BYTES: '1.5 MiB' },
  );
  assert.partialDeepStrictEqual(settings, {
    rateLimitUser: 0,
    historyMaxAge: 120_000,
    httpPort: 8056,
    maxMessageBytes: 1_572_864,
  });
});

test('a bad value stops the start with its name and what was expected', async () => {
  const cases = {
    HTTP_PORT: '70000',
    WORKERS: '-1',
    HISTORY_MAX_AGE: 'soon',
    MAX_MESSAGE_BYTES: 'big',
    LOG_LEVEL: 'loud',
    AUTHZ_URL: 'nowhere',
  };
  for (const [name, value] of Object.entries(cases)) {
    await assert.rejects(startServer({}, { [name]: value }), {
      name: 'SettingError',
      message: new RegExp(`^${name}="${value}": expected `),
    });
  }
  await assert.rejects(startServer({ port: 1 } as never, {}), /no setting "port"/);
});

test('a port in use is named', async () => {
  await using first = await startTestServer();
  await assert.rejects(
    startTestServer({ wsPort: first.running.wsPort, workers: 1 }),
    /WS_PORT=\d+: the port is in use/,
  );
});

test('with no key the server makes its own tokens, and stays on loopback', async () => {
  await assert.rejects(startServer({ host: '0.0.0.0' }, {}), /loopback only/);
  await assert.rejects(startServer({}, { NODE_ENV: 'production' }), /needs JWT_SECRET/);
  const running = await startServer({ httpPort: 0, wsPort: 0, workers: 0, logLevel: 'silent' }, {});
  const clients = new Clients(running.url, running.wsUrl);
  try {
    await assert.rejects(clients.connect(), /invalid_token/);
    assert.equal(
      (await (await clients.connect(running.development!.userToken)).subscribe('chat.session.demo')).type,
      'subscribed',
    );
  } finally {
    await running.close();
  }
});
