import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { describe, it, type TestContext } from 'node:test';
import { parseRedisUrl } from '../../redis/address.ts';
import { Host } from '../production/support/host.ts';
import { needs } from '../support/needs.ts';
import { freePort, needsRedis, RedisCluster, TestRedis } from '../support/redis.ts';
import { startTestServer } from '../support/server.ts';
import { Hosts, reader } from './hosts.ts';

describe('REDIS_URL', () => {
  it('names a server, sentinels or a cluster', () => {
    assert.deepEqual(parseRedisUrl('rediss://app:p%40ss:w/rd@[::1]:7000/2'), {
      shape: 'standalone',
      tls: true,
      endpoints: [{ host: '::1', port: 7000 }],
      username: 'app',
      password: 'p@ss:w/rd',
      masterName: undefined,
      database: 2,
    });
    const { endpoints, masterName, password } = parseRedisUrl('redis+sentinel://:secret@one,two:5000/main');
    assert.deepEqual(
      [endpoints.map(({ port }) => port), masterName, password],
      [[26379, 5000], 'main', 'secret'],
    );
    assert.deepEqual(
      parseRedisUrl('redis+cluster://one,two/').endpoints.map(({ port }) => port),
      [6379, 6379],
    );
  });

  for (const [url, cause] of [
    ['http://:hunter2@127.0.0.1', /expected redis:\/\//],
    ['redis://:hunter2@127.0.0.1?tls=1', /no query/],
    ['redis://127.0.0.1:hunter2', /port/],
    ['redis://:hunter2%@127.0.0.1', /%25/],
    ['redis://:hunter2@127.0.0.1,127.0.0.2', /several hosts/],
    ['redis+sentinel://:hunter2@127.0.0.1', /master's name/],
    ['redis+cluster://:hunter2@127.0.0.1/1', /only database 0/],
  ] as const) {
    it(`is refused without being quoted: ${url}`, async () => {
      await assert.rejects(startTestServer({ redisUrl: url }), ({ message }: Error) => {
        assert.match(message, /^REDIS_URL: /);
        assert.match(message, cause);
        return !message.includes('hunter2');
      });
    });
  }

  it('is needed for HISTORY_STORAGE=redis', async () => {
    await assert.rejects(
      startTestServer({ historyStorage: 'redis' }),
      /HISTORY_STORAGE=redis needs REDIS_URL/,
    );
  });

  it('alone makes a host load ioredis', () => {
    const script = `
      const { startTestServer } = await import(${JSON.stringify(import.meta.resolve('../support/server.ts'))});
      await (await startTestServer()).close();
      console.log(Object.keys(process.getBuiltinModule('module')._cache).filter((path) => /ioredis|pino.js/.test(path)).join());`;
    assert.match(
      String(execFileSync(process.execPath, ['--input-type=module', '-e', script])),
      /^[^,]*pino\.js\n$/,
    );
  });
});

function certificateFor(t: TestContext, name: string): { cert: string; key: string } {
  const folder = mkdtempSync(join(tmpdir(), 'ringcast-tls-'));
  t.after(() => rmSync(folder, { recursive: true }));
  const [cert, key] = [join(folder, 'cert.pem'), join(folder, 'key.pem')];
  const request = `req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=redis -addext subjectAltName=${name}`;
  execFileSync('openssl', [...request.split(' '), '-out', cert, '-keyout', key], { stdio: 'ignore' });
  return { cert, key };
}

/** Ingress works by the URL that the certificate names, and a host that uses the IP address is refused. */
async function checkTls(url: string, options: object, master: TestRedis): Promise<void> {
  await using hosts = new Hosts(url, { ...options, redisIngress: 'in=t' });
  const client = await reader(await hosts.start(), 't');
  await master.call('publish', 'in', '"sealed"');
  assert.equal((await client.message()).data, 'sealed');
  const stranger = await hosts.start({
    redisUrl: url.replace('localhost', '127.0.0.1'),
    redisIngress: undefined,
  });
  assert.equal((await stranger.http('GET', '/readyz')).status, 503);
}

describe('connecting to Redis', { ...needsRedis, concurrency: true }, () => {
  it(
    'works over TLS with a client certificate, as a user confined to the prefix',
    needs('openssl'),
    async (t) => {
      const [{ cert, key }, port] = [certificateFor(t, 'IP:127.0.0.1'), await freePort()];
      const config = [
        `tls-port ${port}`,
        `tls-cert-file ${cert}`,
        `tls-key-file ${key}`,
        `tls-ca-cert-file ${cert}`,
      ];
      config.push('user app on >p@ss ~secure:* &secure:* +@all -@dangerous +info');
      const redis = await TestRedis.start({ config, password: 'another' });
      t.after(() => redis.stop());
      const options = { redisPrefix: 'secure', redisTlsCa: cert, redisTlsCert: cert, redisTlsKey: key };
      await using hosts = new Hosts(`rediss://app:p%40ss@127.0.0.1:${port}`, options);
      const [a, b] = await hosts.pair();
      const client = await reader(b, ['t', 'w.*']);
      await a.publish('t', 'sealed');
      assert.equal((await client.message()).data, 'sealed');
      assert.equal((await (await hosts.start({ redisTlsCa: undefined })).http('GET', '/readyz')).status, 503);
    },
  );

  it("checks the URL's name over TLS when a cluster announces IP addresses", needs('openssl'), async (t) => {
    const tls = certificateFor(t, 'DNS:localhost');
    await using cluster = await RedisCluster.start({ masters: 2, tls });
    const [master] = cluster.masters;
    await checkTls(`rediss+cluster://localhost:${master.publicPort}`, { redisTlsCa: tls.cert }, master);
  });

  it('does so with sentinels too, which have an ACL user of their own', needs('openssl'), async (t) => {
    const tls = certificateFor(t, 'DNS:localhost');
    await using master = await TestRedis.start({ tls });
    const config = [
      `sentinel monitor main 127.0.0.1 ${master.publicPort} 1`,
      'user default off',
      'user watcher on >secret &* +@all',
    ];
    await using sentinel = await TestRedis.start({ sentinel: true, tls, config });
    const options = {
      redisTlsCa: tls.cert,
      redisSentinelUsername: 'watcher',
      redisSentinelPassword: 'secret',
    };
    await checkTls(`rediss+sentinel://localhost:${sentinel.publicPort}/main`, options, master);
  });

  for (const [scheme, password, cause] of [
    ['redis', 'hunter2-wrong', /WRONGPASS/],
    ['redis+cluster', 'hunter2', /no cluster/],
  ] as const) {
    it(`logs why it cannot, and not the password: ${cause.source}`, async (t) => {
      await using redis = await TestRedis.start({ password: 'hunter2' });
      const host = await Host.start(t, {
        WORKERS: '0',
        REDIS_URL: `${scheme}://:${password}@127.0.0.1:${redis.port}`,
      });
      await host.log.take((line) => cause.test(line.cause));
      const { status, text } = await host.http('GET', '/readyz');
      assert.equal(status, 503);
      assert.doesNotMatch(text + JSON.stringify(host.log.all), /hunter2/);
    });
  }
});
