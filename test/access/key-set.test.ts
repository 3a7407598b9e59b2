import assert from 'node:assert/strict';
import { test } from 'node:test';
import { exportSPKI } from 'jose';
import { Authenticator } from '../../auth/authenticator.ts';
import { parseClaimMap } from '../../auth/claims.ts';
import { signToken } from '../../auth/sign.ts';
import { SECRET } from '../support/server.ts';
import { providerKey, silent, startAuthority } from './fixtures.ts';

async function startProvider(t, keys, options = {}) {
  const host = await startAuthority(t, () => ({ keys: keys.map(({ jwk }) => jwk) }));
  const authenticator = new Authenticator({
    jwksUrl: host.url,
    apiKeys: [],
    claimMap: parseClaimMap(''),
    log: silent,
    ...options,
  });
  let nowMs = 0;
  t.mock.method(performance, 'now', () => nowMs);
  return {
    host,
    authenticator,
    signIn: async (key) => (await authenticator.authenticate(await key.sign({ sub: 'ada' }))).id,
    advance: (ms) => (nowMs += ms),
  };
}

const [old, fresh, stranger] = await Promise.all(
  ['old', 'fresh', 'stranger'].map((kid) => providerKey('ES256', kid)),
);

test('RS256, ES256 and EdDSA keys work from one fetch, and a public key is never an HS256 secret', async (t) => {
  const keys = await Promise.all(['RS256', 'ES256', 'EdDSA'].map((alg) => providerKey(alg, alg)));
  const forged = await signToken(
    await exportSPKI(keys[0].publicKey),
    { sub: 'ada' },
    { expiresInSeconds: 60 },
  );
  for (const options of [{}, { jwtSecret: SECRET }]) {
    const { host, authenticator, signIn } = await startProvider(t, keys, options);
    assert.deepEqual(await Promise.all(keys.map(signIn)), ['ada', 'ada', 'ada']);
    assert.equal(host.calls.length, 1);
    await assert.rejects(authenticator.authenticate(forged), { code: 'invalid_token' });
  }
});

test('a rotated key works at once, and the withdrawn key’s tokens stop', async (t) => {
  const keys = [old];
  const { authenticator, signIn } = await startProvider(t, keys);
  const token = await old.sign({ sub: 'ada' });
  await authenticator.authenticate(token);
  keys[0] = fresh;
  assert.equal(await signIn(fresh), 'ada');
  await assert.rejects(authenticator.authenticate(token), {
    code: 'invalid_token',
    message: /does not list/,
  });
});

test('rotation works when keys have no id', async (t) => {
  const keys = [await providerKey('ES256')];
  const { signIn } = await startProvider(t, keys);
  await signIn(keys[0]);
  keys.push(await providerKey('ES256'));
  assert.deepEqual([await signIn(keys[1]), await signIn(keys[0])], ['ada', 'ada']);
  await assert.rejects(signIn(await providerKey('ES256')), { code: 'invalid_token', message: /signature/ });
});

test('tokens of unknown keys cause one fetch a second', async (t) => {
  const keys = [old];
  const { host, signIn, advance } = await startProvider(t, keys);
  await signIn(old);
  for (let n = 0; n < 30; n++) await assert.rejects(signIn(stranger), { code: 'invalid_token' });
  assert.equal(host.calls.length, 2);
  keys.push(fresh);
  advance(1000);
  assert.equal(await signIn(fresh), 'ada');
});

test('through an outage known keys keep working, and others get a retryable error', async (t) => {
  const { host, signIn, advance } = await startProvider(t, [old]);
  await signIn(old);
  for (const answer of [(_body, response) => void response.writeHead(503).end(), () => ({ error: 'down' })]) {
    host.answer = answer;
    advance(30 * 86_400_000);
    assert.equal(await signIn(old), 'ada');
    await assert.rejects(signIn(fresh), { code: 'unavailable', retryAfterMs: 1000 });
    await assert.rejects(signIn(fresh), { code: 'unavailable' });
  }
  assert.equal(host.calls.length, 3);
  host.answer = () => ({ keys: [fresh.jwk] });
  advance(1000);
  assert.equal(await signIn(fresh), 'ada');
});

test('a key that is withdrawn with no successor in use stops after the next refresh', async (t) => {
  const keys = [old, fresh];
  const { signIn, advance } = await startProvider(t, keys);
  await signIn(old);
  keys.shift();
  advance(61_000);
  await assert.rejects(async () => {
    for (let n = 0; n < 20_000; n++) await signIn(old);
  }, /does not list/);
});
