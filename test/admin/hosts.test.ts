import assert from 'node:assert/strict';
import { writeFileSync } from 'node:fs';
import { describe, test, type TestContext } from 'node:test';
import { dataOf, Hosts, range } from '../bridge/hosts.ts';
import { Host } from '../production/support/host.ts';
import { eventually } from '../support/inbox.ts';
import { TcpProxy } from '../support/proxy.ts';
import { needsRedis, RedisCluster, TestRedis } from '../support/redis.ts';
import { startTestServer, token } from '../support/server.ts';
import { admin, erase, rulesFor, scraped, scratchFile, verdict } from './support/operator.ts';
import { Receiver } from './support/receiver.ts';

/** A Redis, and a way to start hosts on it that stop before it does. */
async function cluster(t: TestContext) {
  const redis = await TestRedis.start();
  const hosts: { close(): Promise<void> }[] = [];
  t.after(() => Promise.all(hosts.map((host) => host.close())).then(() => redis.stop()));
  async function start(options: object = {}) {
    const host = await startTestServer({ redisUrl: redis.url, logLevel: 'silent', ...options });
    hosts.push(host);
    return host;
  }
  return { redis, start };
}

describe('across hosts', { ...needsRedis, concurrency: 2 }, () => {
  test('a disconnect and a revocation reach every shard, and the revocation a host that starts later', async (t) => {
    const { start } = await cluster(t);
    const [here, there] = [await start(), await start({ workers: 2 })];
    const user = await token({ sub: 'ada' });
    for (const [path, code] of [
      ['disconnect', 4003],
      ['revoke', 4001],
    ] as const) {
      const sockets = [await here.connect(user), await there.connect(user), await there.connect(user)];
      await admin(here, path, { user_id: 'ada' });
      for (const socket of sockets) assert.equal((await socket.closed).code, code);
    }
    for (const host of [there, await start()]) {
      assert.equal(await verdict(host, user), 'token_revoked');
      assert.equal(await verdict(host, await token({ sub: 'ada' })), 'ok');
    }
  });

  test('a revocation made while Redis is down says so, and spreads when Redis is back empty', async (t) => {
    const { redis, start } = await cluster(t);
    const [here, there] = [await start(), await start()];
    const [early, late] = await Promise.all(['early', 'late'].map((jti) => token({ sub: 'ada', jti })));
    const socket = await there.connect(late);
    assert.equal((await admin(here, 'revoke', { jti: 'early' })).json.durable, true);
    await redis.kill();
    await scraped(here, { bridge_ready: 0, ready: 0 });

    const { status, json } = await admin(here, 'revoke', { jti: 'late' });
    assert.equal(status, 503);
    assert.match(json.message, /this host only/);
    assert.equal(await verdict(here, late), 'token_revoked');
    await redis.restart();
    assert.equal((await socket.closed).code, 4001);
    await scraped(await start(), { revocations: 2, bridge_ready: 1 });
    assert.equal(await verdict(there, early), 'token_revoked');
  });

  test('erasing leaves the messages on no host and not in Redis', async (t) => {
    const { redis, start } = await cluster(t);
    const [here, there] = [await start(), await start()];
    const reader = await there.connect();
    await reader.subscribe('a');
    await here.publish('a', 'private');
    await here.http('POST', '/v1/topics/a/streams?format=text&id=s1', { body: 'private' });
    await reader.message('message.complete');
    await redis.call('config', 'set', 'rdbcompression', 'no');
    assert.ok((await redis.snapshot()).includes('private'));

    assert.equal((await erase(here, 'a')).status, 204);
    assert.equal((await reader.next('gap')).topic, 'a');
    for (const host of [here, there, await start()]) {
      assert.deepEqual((await host.http('GET', '/v1/topics/a/history')).json.messages, []);
      assert.equal((await host.http('GET', '/v1/topics/a/streams/s1')).status, 404);
    }
    assert.ok(!(await redis.snapshot()).includes('private'));
  });

  test('an erasure is answered although idle topics are swept meanwhile', { timeout: 60_000 }, async (t) => {
    const host = await (await cluster(t)).start();
    const sweptTwiceAt = Date.now() + 2500;
    const erasing = Array.from({ length: 20 }, async (_, index) => {
      do assert.equal((await erase(host, `t${index}`)).status, 204);
      while (Date.now() < sweptTwiceAt);
    });
    await Promise.all(erasing);
  });

  test('a reload has each host read its own file, and one with a bad file keeps its rules', async (t) => {
    const { start } = await cluster(t);
    const files = ['a', 'b', 'c'].map((name) => scratchFile(t, name));
    for (const file of files) writeFileSync(file, rulesFor('old.*'));
    const [here, there, broken] = await Promise.all(files.map((rulesFile) => start({ rulesFile })));
    const user = await token({ sub: 'ada' });
    [rulesFor('here.*'), rulesFor('there.*'), 'rules: 7'].forEach((text, at) =>
      writeFileSync(files[at], text),
    );

    const { status, json } = await admin(here, 'rules/reload');
    assert.equal(status, 503);
    assert.match(json.message, /host \w+ failed \(The old rules stay/);
    assert.equal(await verdict(there, user, 'there.a'), 'ok');
    await scraped(broken, { 'rules_reloads_total{outcome="failed"}': 1 });
    assert.equal(await verdict(broken, user, 'old.a'), 'ok');
    writeFileSync(files[2], rulesFor('mended.*'));
    assert.equal((await admin(here, 'rules/reload')).status, 200);
    assert.equal(await verdict(broken, user, 'mended.a'), 'ok');
  });

  test('the answer waits for every live host, names one that is silent, and outwaits a dead one', async (t) => {
    const { redis, start } = await cluster(t);
    const other = await Host.start(t, { WORKERS: '0', REDIS_URL: redis.url, REDIS_LEASE: '6' });
    const here = await start();
    assert.equal((await admin(here, 'revoke', { jti: 'first' })).status, 200);
    assert.equal(await verdict(other, await token({ sub: 'ada', jti: 'first' })), 'token_revoked');

    other.child.kill('SIGSTOP');
    const { status, json } = await admin(here, 'disconnect', { user_id: 'ada' });
    other.child.kill('SIGKILL');
    assert.deepEqual([status, json.code, json.retry_after_ms], [503, 'unavailable', 1000]);
    assert.match(json.message, /no confirmation came within 3 s from host \w+;/);
    await eventually(async () => (await admin(here, 'disconnect', { user_id: 'ada' })).status === 204);
  });

  test('a host that was cut off past its lease obeys the orders that it missed before it serves again', async (t) => {
    const { redis, start } = await cluster(t);
    const link = await TcpProxy.start(redis.port);
    const rulesFile = scratchFile(t, 'rules');
    writeFileSync(rulesFile, rulesFor('open.*', 'closing.*'));
    const redisUrl = `redis://127.0.0.1:${link.port}`;
    const [here, away] = await Promise.all([
      start({ rulesFile }),
      start({ rulesFile, redisUrl, redisLease: 1, workers: 2 }),
    ]);
    t.after(() => link.close());
    const names = range(4).flatMap((n) => [`open.t${n}`, `closing.t${n}`]);
    const [kicked, revoked, staying] = await Promise.all(
      ['kicked', 'revoked', 'staying'].map(async (sub) => {
        const socket = await away.connect(await token({ sub }));
        await socket.subscribe(names);
        return socket;
      }),
    );
    await link.close();
    writeFileSync(rulesFile, rulesFor('open.*'));
    for (const [path, body] of [
      ['disconnect', { user_id: 'kicked' }],
      ['revoke', { user_id: 'revoked' }],
      ['rules/reload'],
    ] as const)
      await eventually(async () => (await admin(here, path, body)).status < 300);
    const later = await away.connect(await token({ sub: 'kicked' }));
    for (const topic of names) await here.publish(topic, topic);
    await link.reopen();

    assert.deepEqual([(await kicked.closed).code, (await revoked.closed).code], [4003, 4001]);
    await dataOf(staying, 4);
    assert.equal((await later.subscribe('open.t0')).type, 'subscribed');
    assert.deepEqual([kicked.messages, revoked.messages], [[], []]);
    assert.deepEqual(
      staying.messages.map(({ data }) => data).sort(),
      names.filter((name) => name.startsWith('open')),
    );
  });

  test('a host that serves some partitions, and cannot hear orders, is named', async () => {
    await using redis = await RedisCluster.start({ masters: 1 });
    await using hosts = new Hosts(redis.url);
    const here = await hosts.start();
    const leases = `${hosts.prefix}:v1:{5}:leases`;
    await redis.masters[0].call('zadd', leases, Date.now() + 60_000, 'stray.0');
    const { status, json } = await admin(here, 'disconnect', { user_id: 'ada' });
    assert.deepEqual([status, /host stray reaches only a part/.test(json.message)], [503, true]);
    await redis.masters[0].call('zadd', leases, Date.now() + 200, 'stray.0');
    assert.equal((await admin(here, 'disconnect', { user_id: 'ada' })).status, 204);
  });

  test('each webhook event is sent by one host, down to the vacancy that a stop causes', async (t) => {
    const [{ start }, backend] = [await cluster(t), await Receiver.start(t)];
    const [here, there] = [await start(backend.options), await start(backend.options)];
    const readers = [await here.connect(), await there.connect()];
    for (const reader of readers) await reader.subscribe('a');
    await backend.next('topic.occupied', 'a');
    await here.http('POST', '/v1/topics/a/streams?format=text', { body: 'Hello' });
    await backend.next('stream.ended', 'a');
    await here.publish('a', { stream_id: 's2', content: 'Hello' }, { type: 'token' });
    await Promise.all([here, there].map((host) => host.http('DELETE', '/v1/topics/a/streams/s2')));
    await backend.next('stream.ended', 'a');

    for (const host of [here, there]) await host.running.close();
    assert.deepEqual(backend.typesOf('a'), [
      'topic.occupied',
      'stream.ended',
      'stream.ended',
      'topic.vacant',
    ]);
  });

  test("a killed host's topics are reported vacant by one that lives", async (t) => {
    const [{ redis, start }, backend] = [await cluster(t), await Receiver.start(t)];
    const doomed = await Host.start(t, {
      WORKERS: '0',
      REDIS_URL: redis.url,
      REDIS_LEASE: '2',
      ...backend.environment,
    });
    await start(backend.options);
    await (await doomed.connect()).subscribe('a');
    await backend.next('topic.occupied', 'a');
    doomed.child.kill('SIGKILL');
    await backend.next('topic.vacant', 'a');
  });
});
