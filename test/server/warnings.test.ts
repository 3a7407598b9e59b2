import assert from 'node:assert/strict';
import { test } from 'node:test';
import { configureHost } from '../../server/host-config.ts';
import { resolveSettings } from '../../server/settings/index.ts';
import { warningsFor } from '../../server/settings/warnings.ts';
import { SECRET, startTestServer } from '../support/server.ts';

function warnings(given: Record<string, string>): string[] {
  const environment = { JWT_SECRET: SECRET, ...given };
  const settings = resolveSettings({}, environment);
  return warningsFor(settings, configureHost(settings, environment).mode, environment);
}

test('a name that is nearly a setting gets the nearest one', () => {
  for (const [given, meant] of Object.entries({
    RULE_FILE: 'RULES_FILE',
    CORS_ORIGIN: 'CORS_ORIGINS',
    API_KEY: 'API_KEYS',
    REDIS_URI: 'REDIS_URL',
    JWT_SECERT: 'JWT_SECRET',
    HISTORY_MAX_MESAGE: 'HISTORY_MAX_MESSAGES',
    redis_url: 'REDIS_URL',
    RINGCAST_WORKERS: 'WORKERS',
    JWKS_URL: 'IAM_JWKS_URL',
  }))
    assert.deepEqual(warnings({ [given]: '' }), [`${given} is not a setting. Did you mean ${meant}?`]);
});

test("other programs' variables get none", () => {
  const names = 'PATH HOME PORT HOSTNAME HTTP_PROXY DB_PORT SMTP_PORT REDIS_PORT DATABASE_URL OPENAI_API_KEY';
  const ours = 'RINGCAST_URL RINGCAST_TOKEN NODE_ENV';
  assert.deepEqual(
    warnings(Object.fromEntries(`${names} ${ours}`.split(' ').map((name) => [name, 'x']))),
    [],
  );
});

test('a weak or idle setting gets a warning that does not quote it', () => {
  for (const [given, expected] of [
    [{ JWT_SECRET: 'hunter2' }, /^JWT_SECRET is shorter than 32/],
    [{ JWT_SECRET: `-----BEGIN PUBLIC KEY-----${'hunter2'.repeat(9)}` }, /PEM/],
    [{ API_KEYS: 'mailer:hunter2' }, /^API_KEYS has a key shorter/],
    [{ METRICS_TOKEN: 'hunter2' }, /^METRICS_TOKEN is shorter/],
    [{ IAM_JWKS_URL: 'https://idp.example/keys' }, /Set IAM_URL and JWT_AUDIENCE/],
    [{ IAM_JWKS_URL: 'http://idp.example/keys', JWT_AUDIENCE: 'app' }, /not https/],
    [{ TRUSTED_PROXIES: '0.0.0.0/0' }, /every address/],
    [{ REDIS_URL: 'redis://127.0.0.1', REDIS_SENTINEL_PASSWORD: 'hunter2' }, /does nothing without/],
    [{ NODE_ENV: 'prod' }, /plaintext is not refused/],
    [{ NODE_ENV: 'Production', JWT_SECRET: '' }, /development mode/],
  ] as const) {
    const found = warnings(given);
    assert.equal(found.length, 1, found.join());
    assert.match(found[0], expected);
    assert.doesNotMatch(found[0], /hunter2/);
  }
});

test('NODE_ENV is production in any case, and a weak secret still starts a host', async () => {
  await using server = await startTestServer({ jwtSecret: 'x' }, { NODE_ENV: 'Production ' });
  assert.equal((await server.http('GET', '/v1/topics/a/history')).json.code, 'tls_required');
});
