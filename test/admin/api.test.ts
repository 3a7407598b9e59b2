import assert from 'node:assert/strict';
import { writeFileSync } from 'node:fs';
import { describe, test } from 'node:test';
import { adminToken, onEveryShape, serviceToken, startTestServer, token } from '../support/server.ts';
import { admin, erase, rulesFor, scraped, scratchFile, verdict } from './support/operator.ts';

onEveryShape(
  { logLevel: 'fatal' },
  (server) => {
    test('every route is for admins alone', async () => {
      const routes = ['POST disconnect', 'POST revoke', 'POST rules/reload', 'DELETE topics/a.b/history'];
      const callers = [
        [null, 401],
        [await token({ sub: 'ada' }), 403],
        [serviceToken, 403],
      ] as const;
      for (const [method, path] of routes.map((route) => route.split(' ')))
        for (const [token, status] of callers)
          assert.equal((await server().http(method, `/v1/admin/${path}`, { token })).status, status, path);
    });

    test('a bad request is told what is wrong', async () => {
      const cases = [
        ['revoke', {}, /exactly one of user_id, service_id, jti/],
        ['revoke', { user_id: 'a', jti: 'b' }, /exactly one/],
        ['revoke', { user: 'a' }, /"user" is not a known field/],
        ['revoke', { user_id: '' }, /"user_id"/],
        ['revoke', { jti: 'a', ttl: 0 }, /"ttl"/],
        ['revoke', { jti: adminToken }, /"jti" is a whole token/],
        ['disconnect', { user_id: 'a', reason: 'two\nlines' }, /"reason"/],
        ['rules/reload', undefined, /RULES_FILE is not set/],
      ] as const;
      for (const [path, body, message] of cases) {
        const { status, json } = await admin(server(), path, body);
        assert.deepEqual([status, json.code], [400, 'invalid_request']);
        assert.match(json.message, message);
      }
      assert.equal((await erase(server(), 'a.*')).json.code, 'invalid_topic');
    });

    test("a disconnect closes all of a user's connections and nobody else's, and the token still works", async () => {
      const [user, namesake] = [
        await token({ sub: 'di|1' }),
        await token({ sub: 'di|1', scope: 'pubsub:service' }),
      ];
      const sockets = await Promise.all([1, 2, 3].map(() => server().connect(user)));
      const [events, bystander] = [
        await server().sse('topics=system.status', user),
        await server().connect(namesake),
      ];
      await events.next('subscribed');
      const reason = 'é'.repeat(200);

      assert.equal((await admin(server(), 'disconnect', { user_id: 'di|1', reason })).status, 204);
      for (const socket of sockets) {
        assert.equal((await socket.next('error')).message, reason);
        assert.equal((await socket.closed).code, 4003);
      }
      assert.equal((await events.next('error')).code, 'disconnected');
      assert.equal((await bystander.subscribe('any')).type, 'subscribed');
      await server().connect(user);
    });

    test('a disconnect by client id closes that one alone', async () => {
      const [one, other] = [await server().connect(), await server().connect()];
      await admin(server(), 'disconnect', { client_id: one.clientId });
      assert.equal((await one.closed).code, 4003);
      assert.equal((await other.subscribe('any')).type, 'subscribed');
    });

    test('erasing empties one topic, ends its streams, and tells readers of the gap', async () => {
      const [reader, writer] = [await server().connect(), await server().connect()];
      await reader.subscribe('erase.this');
      const { epoch } = await server().publish('erase.this', 'private');
      await server().publish('erase.not', 'kept');
      await writer.publish('erase.this', { stream_id: 's1', content: 'private' }, { message_type: 'token' });

      assert.equal((await erase(server(), 'erase.this')).status, 204);
      assert.equal((await reader.next('gap')).topic, 'erase.this');
      assert.equal((await reader.message('stream.error')).data.stream_id, 's1');
      for (const path of ['history', 'streams/s1'])
        assert.doesNotMatch((await server().http('GET', `/v1/topics/erase.this/${path}`)).text, /private/);
      assert.match((await server().http('GET', '/v1/topics/erase.not/history')).text, /kept/);
      const resumed = await writer.subscribe('erase.this', {
        resume: { 'erase.this': { epoch, offset: 0 } },
      });
      assert.deepEqual(resumed.gaps, ['erase.this']);
    });

    test('an admin whose token has grants erases only within them', async () => {
      const bounded = await token({ sub: 'tenant', scope: 'pubsub:admin', pubsub: { publish: ['mine.**'] } });
      assert.equal((await erase(server(), 'mine.a', bounded)).status, 204);
      assert.equal((await erase(server(), 'theirs.a', bounded)).status, 403);
    });
  },
  [0, 2],
);

describe('reloading the rules', () => {
  test('ends what they no longer allow, opens what they now do, and keeps them when the file is bad', async (t) => {
    const rulesFile = scratchFile(t, 'rules.yml');
    writeFileSync(rulesFile, rulesFor('old.*'));
    await using server = await startTestServer({ rulesFile, workers: 2, logLevel: 'silent' });
    const user = await token({ sub: 'ada' });
    const readers = [await server.connect(user), await server.connect(user)];
    for (const reader of readers) await reader.subscribe(['old.a', 'new.*']);
    await server.publish('new.a', 'before');
    // The answer follows that message through the ring, so each reader's shard has judged it by the old rules.
    for (const reader of readers) await reader.subscribe('new.*');

    writeFileSync(rulesFile, rulesFor('new.*', 'other.*'));
    assert.deepEqual((await admin(server, 'rules/reload')).json, { rules: 2 });
    for (const reader of readers) {
      assert.deepEqual((await reader.next('unsubscribed')).topics, ['old.a']);
      assert.equal((await reader.subscribe('old.b')).code, 'forbidden');
    }
    await server.publish('old.a', 'secret');
    await server.publish('new.a', 'after');
    for (const reader of readers) assert.equal((await reader.message()).data, 'after');

    writeFileSync(rulesFile, 'rules:\n  - pattern: old.*\n    require: { authenticatd: true }\n');
    const { status, json } = await admin(server, 'rules/reload');
    assert.equal(status, 400);
    assert.match(json.message, /old rules stay.*rules\.yml.*authenticatd/);
    assert.deepEqual(
      [await verdict(server, user, 'new.a'), await verdict(server, user, 'old.a')],
      ['ok', 'forbidden'],
    );
    await scraped(server, {
      'rules_reloads_total{outcome="loaded"}': 1,
      'rules_reloads_total{outcome="failed"}': 1,
    });
  });
});

test('a setting that is wrong, or lacks its partner, stops the start by name', async (t) => {
  const cases = [
    [{ webhookUrl: 'http://127.0.0.1:1' }, /WEBHOOK_URL needs WEBHOOK_SECRET/],
    [{ webhookEvents: 'topic.full' }, /WEBHOOK_EVENTS.*topic\.occupied/],
    [{ auditFile: '-' }, /AUDIT_FILE needs AUDIT_TOPICS/],
    [{ auditTopics: 'a.b*' }, /AUDIT_TOPICS.*whole segment/],
    [{ auditTopics: '**', auditKafkaBrokers: 'kafka' }, /AUDIT_KAFKA_BROKERS.*host:port/],
    [{ auditTopics: '**', auditFile: scratchFile(t, 'no/audit.log') }, /AUDIT_FILE: ENOENT/],
    [{ auditTopics: '**', auditFile: scratchFile(t, 'no/audit.log'), workers: 1 }, /AUDIT_FILE: ENOENT/],
  ] as const;
  for (const [options, message] of cases)
    await assert.rejects(startTestServer({ ...options, logLevel: 'silent' }), message);
});
