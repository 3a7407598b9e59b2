// Outside the default run, as it needs Java and Maven: `npm run test:kafka`.
import assert from 'node:assert/strict';
import { readFileSync, writeFileSync } from 'node:fs';
import { test } from 'node:test';
import { Consumer, stringDeserializers } from '@platformatic/kafka';
import { trustedCertificate } from '../../production/support/certificate.ts';
import { Host } from '../../production/support/host.ts';
import { needs } from '../../support/needs.ts';
import { scraped, scratchFile } from '../support/operator.ts';
import { Broker, LOGIN } from './broker.ts';

const DELIVERED = 'audit_events_total{sink="kafka",outcome="delivered"}';

/** All that `audit_log` holds for a key, oldest first. */
async function recordsOf(broker: Broker, key: string): Promise<any[]> {
  const options = { clientId: 'test', groupId: crypto.randomUUID(), retries: 30, retryDelay: 250 };
  const consumer = new Consumer({
    ...options,
    bootstrapBrokers: [broker.plain],
    deserializers: stringDeserializers,
  });
  const ends = (await consumer.listOffsets({ topics: ['audit_log'] })).get('audit_log')!;
  const stream = await consumer.consume({
    topics: ['audit_log'],
    mode: 'earliest',
    autocommit: false,
    maxWaitTime: 200,
  });
  const messages = await stream.take(Number(ends.reduce((total, end) => total + end))).toArray();
  await consumer.close(true);
  return messages.filter((message) => message.key === key).map(({ value }) => JSON.parse(value));
}

test('the audit log goes to a real Kafka broker', needs('java', 'mvn', 'openssl'), async (t) => {
  const [keyStore, { tlsCert, tlsKey }] = [scratchFile(t, 'broker.pem'), trustedCertificate()];
  writeFileSync(keyStore, Buffer.concat([readFileSync(tlsKey), readFileSync(tlsCert)]));
  await using broker = new Broker();
  await broker.prepare(keyStore);
  await broker.start();
  const host = await Host.start(t, { AUDIT_TOPICS: 'billing.*', AUDIT_KAFKA_BROKERS: broker.plain });
  const client = await host.connect();

  await t.test('in order, under the topic as key', async () => {
    await client.subscribe('billing.a');
    for (let n = 0; n < 3000; n++)
      client.send({ type: 'publish', topic: 'billing.a', message_type: `é${n}`, data: 1 });
    await client.request({ type: 'unsubscribe', topics: ['billing.a'] });
    await scraped(host, { [DELIVERED]: 3002 });
    const published = Array.from({ length: 3000 }, (_, n) => `é${n}`);
    const records = await recordsOf(broker, 'billing.a');
    assert.deepEqual(
      records.map(({ audit, type }) => type ?? audit),
      ['subscribe', ...published, 'unsubscribe'],
    );
    assert.ok(!host.log.all.some(({ audit }) => audit));
  });

  await t.test('with nothing lost when the broker dies and comes back', async () => {
    await broker.kill();
    for (const type of ['one', 'two', 'three']) await client.publish('billing.b', 1, { message_type: type });
    await scraped(host, { 'audit_queued{sink="kafka"}': 3 });
    await broker.start();
    await scraped(host, { [DELIVERED]: 3005, 'audit_events_total{sink="kafka",outcome="lost"}': 0 });
    assert.deepEqual(
      (await recordsOf(broker, 'billing.b')).map(({ type }) => type),
      ['one', 'two', 'three'],
    );
  });

  const secured = {
    WORKERS: '0',
    AUDIT_TOPICS: '**',
    AUDIT_KAFKA_BROKERS: broker.secure,
    AUDIT_KAFKA_TLS: 'true',
    AUDIT_KAFKA_MECHANISM: 'SCRAM-SHA-512',
    AUDIT_KAFKA_USERNAME: LOGIN.username,
    AUDIT_KAFKA_PASSWORD: LOGIN.password,
    NODE_EXTRA_CA_CERTS: tlsCert,
  };

  await t.test('over TLS with SASL, up to the last record of a stop', async (t) => {
    const host = await Host.start(t, secured);
    await host.publish('billing.c', 1);
    await scraped(host, { [DELIVERED]: 1 });
    await (await host.connect()).subscribe('billing.c');
    host.child.kill('SIGTERM');
    assert.equal(await host.exited, 0);
    assert.deepEqual(
      (await recordsOf(broker, 'billing.c')).map(({ audit }) => audit),
      ['publish', 'subscribe', 'unsubscribe'],
    );
  });

  await t.test('and says why when the password or the certificate is wrong', async (t) => {
    const faults = [
      [{ AUDIT_KAFKA_PASSWORD: 'mistyped' }, /authentication/i],
      [{ NODE_EXTRA_CA_CERTS: '' }, /certificate/],
    ] as const;
    for (const [fault, reason] of faults) {
      const host = await Host.start(t, { ...secured, ...fault });
      await host.publish('billing.d', 1);
      assert.match((await host.logged('The audit log could not be written')).reason, reason);
      assert.doesNotMatch(JSON.stringify(host.log.all), /mistyped|a-password/);
    }
  });
});
