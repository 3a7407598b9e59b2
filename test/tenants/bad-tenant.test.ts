// A short run of `npm run overload bad-tenant`, without its bounds on time and memory.
import assert from 'node:assert/strict';
import { test } from 'node:test';
import { runBadTenant } from '../../bench/soak/tenants/run.ts';
import { Host } from '../production/support/host.ts';
import { seeds } from '../support/random.ts';
import { needsRedis, TestRedis } from '../support/redis-server.ts';
import { token } from '../support/server.ts';

for (const hasRedis of [false, true]) {
  for (const seed of seeds(1)) {
    const name = `others notice nothing of a bad tenant (SEED=${seed}${hasRedis ? ', with Redis' : ''})`;
    test(name, hasRedis ? needsRedis : {}, async (t) => {
      await using redis = hasRedis ? await TestRedis.start() : undefined;
      const { complaints, waits, refusals } = await runBadTenant({
        seed,
        seconds: 3,
        sign: token,
        async startServer(environment) {
          const patience = { AUTHZ_TIMEOUT: '20', REDIS_TIMEOUT: '20' };
          return (
            await Host.start(t, { ...environment, ...patience, ...(redis && { REDIS_URL: redis.url }) })
          ).port;
        },
      });
      assert.deepEqual(complaints, []);
      assert.ok(waits.delivery.count > 0 && waits.publish.count > 0 && Object.keys(refusals).length > 0);
    });
  }
}
