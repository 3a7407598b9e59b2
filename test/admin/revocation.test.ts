import assert from 'node:assert/strict';
import { appendFileSync, readFileSync, writeFileSync } from 'node:fs';
import { describe, test } from 'node:test';
import { KeptBulletins } from '../../server/primary/kept-bulletins.ts';
import { bulletinOf } from '../../operator/admin/orders.ts';
import { MAX_REVOCATIONS, Revocations } from '../../operator/admin/revocations.ts';
import { openPipe } from '../production/support/clients.ts';
import { eventually } from '../support/inbox.ts';
import { onEveryShape, startTestServer, token } from '../support/server.ts';
import { admin, scratchFile, verdict } from './support/operator.ts';

onEveryShape(
  { apiKeys: 'legacy:a-key-that-is-long-enough', maxConnectionsPerUser: 1000 },
  (server) => {
    test("by user covers every token so far, on every transport, and not the user's next", async () => {
      const [dated, undated] = [await token({ sub: 'ada' }), await token({ sub: 'ada', iat: undefined })];
      const sockets = [await server().connect(dated), await server().connect(undated)];
      const events = await server().sse('topics=system.status', dated);
      const bystander = await server().connect(await token({ sub: 'bob' }));
      await events.next('subscribed');
      assert.equal(await verdict(server(), dated), 'ok');

      const { json } = await admin(server(), 'revoke', { user_id: 'ada' });
      assert.equal(await verdict(server(), await token({ sub: 'ada' })), 'ok');
      assert.equal(json.durable, false);
      assert.equal(Math.round((json.expires_at - Date.now()) / 86_400_000), 30);
      for (const socket of sockets) {
        assert.equal((await socket.next('error')).code, 'token_revoked');
        assert.equal((await socket.closed).code, 4001);
      }
      assert.equal((await events.next('error')).code, 'token_revoked');
      for (const old of [dated, undated]) {
        assert.equal(await verdict(server(), old), 'token_revoked');
        await assert.rejects(server().connect(old), /token_revoked/);
      }
      assert.equal((await bystander.subscribe('system.status')).type, 'subscribed');
    });

    test('by jti covers that token alone, also as a renewal', async () => {
      const [leaked, other] = [await token({ sub: 'cy', jti: 'j'.repeat(300) }), await token({ sub: 'cy' })];
      const [one, two] = [await server().connect(leaked), await server().connect(other)];
      await admin(server(), 'revoke', { jti: 'j'.repeat(300) });
      assert.equal((await one.closed).code, 4001);
      assert.equal((await two.request({ type: 'auth', token: leaked })).code, 'token_revoked');
      assert.equal(await verdict(server(), other), 'ok');
    });

    test('misses no connection that is just being opened', async () => {
      const leaked = await token({ sub: 'racer', jti: 'race' });
      const sockets = await Promise.all(Array.from({ length: 40 }, () => server().connect(null)));
      for (const socket of sockets) socket.send({ type: 'auth', token: leaked });
      await admin(server(), 'revoke', { jti: 'race' });
      for (const socket of sockets) assert.equal((await socket.closed).code, 4001);
    });

    test('tells a service from a user of the same name, and takes a number for an id', async () => {
      const [namesake, numbered] = [await token({ sub: 'legacy' }), await token({ sub: 42 })];
      await Promise.all([
        admin(server(), 'revoke', { service_id: 'legacy' }),
        admin(server(), 'revoke', { user_id: 42 }),
      ]);
      assert.equal(await verdict(server(), 'a-key-that-is-long-enough'), 'token_revoked');
      assert.equal(await verdict(server(), numbered), 'token_revoked');
      assert.equal(await verdict(server(), namesake), 'ok');
    });

    test("ends the token's piped streams, and no others", async () => {
      const leaked = await token({ sub: 'piper', scope: 'pubsub:service', jti: 'pipe' });
      const reader = await server().connect();
      await reader.subscribe(['piped.bad', 'piped.good']);
      const bad = openPipe(server().url, 'piped.bad', '', { authorization: `Bearer ${leaked}` });
      const good = openPipe(server().url, 'piped.good');
      for (const { request } of [bad, good]) {
        request.write('Hello');
        await reader.message('token');
      }
      await admin(server(), 'revoke', { jti: 'pipe' });
      const { topic, data } = await reader.message('stream.error');
      assert.deepEqual([topic, data.code], ['piped.bad', 'token_revoked']);
      for (const { request } of [bad, good]) request.end();
      assert.equal((await reader.message('message.complete')).topic, 'piped.good');
    });

    test('lasts for its ttl, which a later one cannot shorten', async () => {
      const [brief, long] = [
        await token({ sub: 'ed', jti: 'brief' }),
        await token({ sub: 'ed', jti: 'long' }),
      ];
      await admin(server(), 'revoke', { jti: 'long' });
      await admin(server(), 'revoke', { jti: 'long', ttl: 1 });
      const { json } = await admin(server(), 'revoke', { jti: 'brief', ttl: 1 });
      await eventually(async () => (await verdict(server(), brief)) === 'ok');
      assert.ok(Date.now() >= json.expires_at);
      assert.equal(await verdict(server(), long), 'token_revoked');
    });
  },
  [0, 2],
);

test('at the limit a new revocation is refused, and neither a shard nor the primary drops an old one', () => {
  const [revocations, kept, now] = [new Revocations(), new KeptBulletins(), Date.now()];
  const target = (n: number) => ({ kind: 'service', id: String(n).padEnd(64 + (n % 2), '"') }) as const;
  for (let n = 0; n < MAX_REVOCATIONS; n++) {
    const revocation = revocations.add(revocations.draft(target(n), now, n === 7 ? 600_000 : 900_000))!;
    kept.keep(bulletinOf({ order: 'revoke', revocation }));
  }
  assert.equal(kept.current().length, MAX_REVOCATIONS);
  assert.throws(() => revocations.draft(target(-1), now, 1000), {
    message: /limit is 50000/,
    retryAfterMs: 600_000,
  });
  assert.equal(revocations.draft(target(0), now, 999_000).keepUntil, now + 999_000);
  revocations.add(revocations.draft(target(-1), now + 600_000, 1000));
  assert.equal(revocations.count, MAX_REVOCATIONS);
});

describe('REVOCATIONS_FILE', () => {
  test('keeps revocations over a restart, whatever a crash or an editor did to its lines', async (t) => {
    const revocationsFile = scratchFile(t, 'revocations');
    const tokens = await Promise.all(['one', 'two\n'].map((jti) => token({ sub: 'ada', jti })));
    {
      await using server = await startTestServer({ revocationsFile });
      assert.equal((await admin(server, 'revoke', { jti: 'one' })).json.durable, true);
      appendFileSync(revocationsFile, '\n{"key":"token:torn","issuedBef');
      await admin(server, 'revoke', { jti: 'two\n' });
    }
    const expired = '\n{"key":"token:old","issuedBeforeMs":1,"keepUntil":1}\n';
    const edited = `\uFEFF${readFileSync(revocationsFile)}${expired}`.replaceAll('\n', '\r\n');
    writeFileSync(revocationsFile, edited, 'utf16le');

    await using server = await startTestServer({ revocationsFile });
    for (const revoked of tokens) assert.equal(await verdict(server, revoked), 'token_revoked');
    assert.equal(readFileSync(revocationsFile, 'utf8').split('\n').length, 2);
  });

  test('stops the start, and is left alone, when it is some other file', async (t) => {
    const revocationsFile = scratchFile(t, 'rules.yml');
    writeFileSync(revocationsFile, 'rules: []\n');
    await assert.rejects(
      startTestServer({ revocationsFile }),
      /REVOCATIONS_FILE: line 1 .* not a revocation/,
    );
    assert.equal(readFileSync(revocationsFile, 'utf8'), 'rules: []\n');
  });
});
