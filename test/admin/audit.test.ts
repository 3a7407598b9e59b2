import assert from 'node:assert/strict';
import { mkdirSync, readFileSync, renameSync, rmSync, statSync } from 'node:fs';
import { describe, test } from 'node:test';
import fc from 'fast-check';
import { matchesPattern } from '../../core/topic.ts';
import { overlaps } from '../../operator/audit/overlap.ts';
import { Host } from '../production/support/host.ts';
import { eventually } from '../support/inbox.ts';
import { freePort } from '../support/redis.ts';
import { startTestServer, token } from '../support/server.ts';
import { admin, erase, scrape, scraped, scratchFile } from './support/operator.ts';

const outcome = (sink: string, name: string) => `audit_events_total{sink="${sink}",outcome="${name}"}`;
const recordsIn = (path: string) =>
  readFileSync(path, 'utf8')
    .split('\n')
    .filter(Boolean)
    .map((line) => JSON.parse(line));

describe('the audit log', { concurrency: 2 }, () => {
  test('records who subscribed, published and left on its topics, and neither tokens nor data', async (t) => {
    const auditFile = scratchFile(t, 'audit.log');
    await using server = await startTestServer({ auditTopics: 'billing.**', auditFile });
    const sub = 'eve"}\n{"audit":"forged\u2028\u009b\u202e';
    const user = await token({
      sub,
      org_id: 'acme',
      jti: 'j1',
      pubsub: { subscribe: ['**'], publish: ['**'] },
    });
    const client = await server.connect(user);
    await client.subscribe(['billing.a', 'other', '*.b', 'other.*']);
    await client.publish('other', 'private');
    await client.publish('billing.a', 'private', { message_type: 'invoice' });
    await client.request({ type: 'unsubscribe', topics: ['billing.a', 'billing.never'] });
    await server.publish('billing.c', 'private');
    await server.http('POST', '/v1/topics/billing.c/streams?format=text&id=s1', { body: 'private' });
    await erase(server, 'other');
    await admin(server, 'disconnect', { user_id: sub });
    await server.close();

    const records = recordsIn(auditFile);
    assert.deepEqual(
      records.map(({ audit, topic, actor }) => [audit, topic, actor.id]),
      [
        ['subscribe', 'billing.a', sub],
        ['subscribe', '*.b', sub],
        ['publish', 'billing.a', sub],
        ['unsubscribe', 'billing.a', sub],
        ['publish', 'billing.c', 'backend'],
        ['publish', 'billing.c', 'backend'],
        ['admin.erase', 'other', 'operator'],
        ['admin.disconnect', undefined, 'operator'],
        ['unsubscribe', '*.b', sub],
      ],
    );
    assert.deepEqual(records[0].actor, { type: 'user', id: sub, org_id: 'acme', jti: 'j1' });
    assert.deepEqual(
      [records[0].client_id, records[2].type, records[2].size_bytes],
      [client.clientId, 'invoice', 9],
    );
    assert.deepEqual([records[5].stream_id, records[3].closed, records[8].closed], ['s1', undefined, true]);
    assert.doesNotMatch(readFileSync(auditFile, 'utf8'), /private|eyJ|[\u2028\u009b\u202e]/);
    assert.equal(statSync(auditFile).mode & 0o777, 0o600);
  });

  test('gets every message of a burst from several shards, as whole lines of standard output', async (t) => {
    const host = await Host.start(t, { AUDIT_TOPICS: 'burst.*' });
    const writers = [await host.connect(), await host.connect()];
    for (let n = 0; n < 2000; n++)
      for (const writer of writers) writer.send({ type: 'publish', topic: 'burst.a', data: n });
    await scraped(host, { [outcome('file', 'delivered')]: 4000 });
    host.child.kill('SIGTERM');
    await host.exited;
    assert.equal(
      new Set(host.log.all.filter(({ audit }) => audit === 'publish').map(({ id }) => id)).size,
      4000,
    );
  });

  test('follows a rotation, and holds records while the file cannot be written', async (t) => {
    const auditFile = scratchFile(t, 'audit.log');
    await using server = await startTestServer({ auditTopics: '**', auditFile });
    await server.publish('first', 1);
    await scraped(server, { [outcome('file', 'delivered')]: 1 });
    renameSync(auditFile, `${auditFile}.1`);
    mkdirSync(auditFile);
    for (const topic of ['second', 'third']) await server.publish(topic, 1);
    await eventually(async () => (await scrape(server))['audit_failures_total{sink="file"}'] > 0);
    rmSync(auditFile, { recursive: true });
    await scraped(server, { [outcome('file', 'delivered')]: 3 });
    assert.deepEqual(
      recordsIn(auditFile).map(({ topic }) => topic),
      ['second', 'third'],
    );
  });

  test('with Kafka down serves on, still writes its file, and counts and logs each loss', async (t) => {
    const AUDIT_FILE = scratchFile(t, 'audit.log');
    const AUDIT_KAFKA_BROKERS = `127.0.0.1:${await freePort()}`;
    const host = await Host.start(t, {
      WORKERS: '0',
      AUDIT_TOPICS: '**',
      AUDIT_FILE,
      AUDIT_KAFKA_BROKERS,
      AUDIT_QUEUE_BYTES: '2KB',
    });
    for (let n = 1; n <= 20; n++) {
      await host.publish('a', n);
      await scraped(host, { [outcome('file', 'delivered')]: n });
    }
    assert.match((await host.logged('The audit log could not be written')).reason, /ECONNREFUSED/);
    const metrics = await scrape(host);
    assert.ok(metrics[outcome('kafka', 'lost')] > 0 && metrics['audit_failures_total{sink="kafka"}'] > 0);
    assert.equal(metrics[outcome('kafka', 'lost')] + metrics['audit_queued{sink="kafka"}'], 20);

    host.child.kill('SIGTERM');
    assert.equal(await host.exited, 0);
    const losses = host.log.all.filter(({ msg }) => msg === 'Audit records were lost');
    assert.equal(
      losses.reduce((total, { count }) => total + count, 0),
      20,
    );
    assert.deepEqual(
      new Set(losses.map(({ reason }) => reason)),
      new Set(['the queue was full', 'the server stopped']),
    );
  });

  test('takes two patterns to overlap exactly when some topic matches both', () => {
    const grow = (names: string[]) => names.flatMap((name) => [`${name}.a`, `${name}.b`]);
    const byLength = [['a', 'b']];
    while (byLength.length < 6) byLength.push(grow(byLength.at(-1)!));
    const pattern = fc
      .array(fc.constantFrom('a', 'b', '*', '**'), { minLength: 1, maxLength: 3 })
      .map((parts) => parts.join('.'));
    const agrees = (one: string, other: string) =>
      overlaps(one, other) ===
      byLength.flat().some((topic) => matchesPattern(one, topic) && matchesPattern(other, topic));
    fc.assert(fc.property(pattern, pattern, agrees), { seed: 7, numRuns: 1000 });
  });
});
