import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { test } from 'node:test';
import { adminToken, serviceToken, startTestServer } from '../support/server.ts';
import { erase, scraped } from './support/operator.ts';

test('metrics add up what happened on all shards', async () => {
  await using server = await startTestServer({ workers: 2 });
  const readers = await Promise.all([1, 2, 3, 4].map(() => server.connect()));
  const topics = ['a', 'b', 'c', 'd', 'e'];
  for (const reader of readers) await reader.subscribe('m.*');
  for (const name of topics) await server.publish(`m.${name}`, name);
  const metrics = await scraped(server, {
    connections: 4,
    topics: 5,
    messages_published_total: 5,
    messages_delivered_total: 20,
  });
  assert.ok(
    metrics.history_bytes > 0 &&
      metrics.process_resident_memory_bytes > 0 &&
      metrics.event_loop_busy_seconds_total > 0,
  );
  for (const name of ['delivery_latency_seconds', 'event_loop_delay_seconds']) {
    const buckets = Object.keys(metrics)
      .filter((key) => key.startsWith(`${name}_bucket`))
      .map((key) => metrics[key]);
    assert.deepEqual(
      buckets,
      buckets.toSorted((one, other) => one - other),
    );
    assert.equal(metrics[`${name}_bucket{le="+Inf"}`], metrics[`${name}_count`]);
  }
  assert.ok(metrics.delivery_latency_seconds_count >= 5);

  await erase(server, 'm.a');
  for (const reader of readers) await reader.subscribe('not a topic');
  await readers[0].publish('open', { stream_id: 's', content: '' }, { message_type: 'token' });
  await server.http('GET', '/v1/stats', { token: null });
  await scraped(server, {
    gaps_total: 4,
    open_streams: 1,
    'refusals_total{code="invalid_topic"}': 4,
    'refusals_total{code="unauthenticated"}': 1,
    shards: 2,
    shards_answering: 2,
    bridge_ready: 1,
    ready: 1,
  });
});

test('a stalled event loop shows as delay', async () => {
  await using server = await startTestServer();
  const late = (metrics) =>
    metrics.event_loop_delay_seconds_count - metrics['event_loop_delay_seconds_bucket{le="0.25"}'];
  const before = late(await scraped(server, {}));
  Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 600);
  await server.publish('a', 1);
  assert.ok(late(await scraped(server, {})) > before);
});

test('/metrics is open in development, and otherwise needs an admin or its own token', async () => {
  const statuses = async (options, tokens, environment = {}) => {
    await using server = await startTestServer({ trustedProxies: 'loopback', ...options }, environment);
    const headers = { 'x-forwarded-proto': 'https' };
    return await Promise.all(
      tokens.map(async (token) => (await server.http('GET', '/metrics', { token, headers })).status),
    );
  };
  const production = { NODE_ENV: 'production' };
  assert.deepEqual(await statuses({ jwtSecret: undefined }, [null]), [200]);
  assert.deepEqual(await statuses({}, [null, serviceToken, adminToken]), [401, 403, 200]);
  assert.deepEqual(await statuses({}, [null, 'guess', adminToken], production), [401, 401, 200]);
  assert.deepEqual(
    await statuses({ metricsToken: 'scrape-me' }, [null, 'guess', 'scrape-me'], production),
    [401, 401, 200],
  );
  assert.deepEqual(await statuses({ metricsPublic: true }, [null], production), [200]);

  await using server = await startTestServer({ metricsToken: 'scrape-me' });
  assert.equal((await server.http('GET', '/v1/stats', { token: 'scrape-me' })).status, 401);
});

test('the manual names the metrics that are served, and no others', async () => {
  await using server = await startTestServer();
  const { text, headers } = await server.http('GET', '/metrics', { token: adminToken });
  const manual = readFileSync(new URL('../../docs/monitoring.md', import.meta.url), 'utf8');
  const namesIn = (page: string) =>
    new Set(page.match(/\b(ringcast|process)_\w+/g)!.map((name) => name.replace(/_(bucket|sum|count)$/, '')));
  assert.deepEqual(namesIn(manual), namesIn(text));
  assert.match(headers.get('content-type')!, /^text\/plain; version=0\.0\.4/);
});
