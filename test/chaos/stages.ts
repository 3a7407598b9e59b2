import { setTimeout as sleep } from 'node:timers/promises';
import { FaultyLink } from '../bridge/faulty-link.ts';
import type { Random } from '../support/random.ts';
import { RedisCluster, RedisSentinels, TestRedis } from '../support/redis.ts';

export interface Fault {
  name: string;
  /** Whether nothing that it does excuses a gap. */
  harmless?: boolean;
  strike(): Promise<void>;
}

/** One shape of Redis, the URL that each of three hosts has for it, and what can go wrong with it. */
export interface Stage extends AsyncDisposable {
  urls: string[];
  faults: Fault[];
}

async function standalone(random: Random): Promise<Stage> {
  const redis = await TestRedis.start();
  const links = await Promise.all([0, 1, 2].map(() => FaultyLink.to(redis.port)));
  const faults = [
    {
      name: 'cut links',
      harmless: true,
      async strike() {
        for (let cuts = 0; cuts < 8; cuts++)
          await sleep(random.below(150)).then(() => random.pick(links).proxy.cut());
      },
    },
    {
      name: 'stall a link',
      harmless: true,
      async strike() {
        const { proxy } = random.pick(links);
        proxy.stall();
        await sleep(1200 + random.below(1500));
        // What was held back now arrives, late.
        proxy.resume();
      },
    },
    { name: 'restart Redis empty', strike: () => redis.restart() },
    { name: 'restart Redis from an old snapshot', strike: () => rollBack(redis, random) },
  ];
  return {
    urls: links.map(({ url }) => url),
    faults,
    async [Symbol.asyncDispose]() {
      await Promise.all([redis.stop(), ...links.map(({ proxy }) => proxy.close())]);
    },
  };
}

async function sentinel(random: Random): Promise<Stage> {
  const group = await RedisSentinels.start();
  async function failOver(lagMs: number) {
    await group.replicated();
    if (lagMs > 0) await group.stopReplication();
    await sleep(lagMs);
    await group.failOver();
  }
  const faults = [
    { name: 'fail over', strike: () => failOver(0) },
    { name: 'fail over to a replica that lags', strike: () => failOver(200 + random.below(500)) },
  ];
  return { urls: Array(3).fill(group.url), faults, [Symbol.asyncDispose]: () => group.stop() };
}

async function cluster(random: Random): Promise<Stage> {
  const group = await RedisCluster.start();
  const faults = [
    { name: 'migrate a slot', strike: () => group.migrateSlotOf(`*:t:chaos.${random.pick([...'abcd'])}`) },
    {
      name: "migrate a stream's slot",
      strike: () => group.migrateSlotOf(`*:t:${random.pick(['answers', 'alone.a'])}`),
    },
    {
      name: 'restart a master from an old snapshot',
      strike: () => rollBack(random.pick(group.masters), random),
    },
  ];
  return { urls: Array(3).fill(group.url), faults, [Symbol.asyncDispose]: () => group.stop() };
}

async function rollBack(redis: TestRedis, random: Random): Promise<void> {
  const snapshot = await redis.snapshot();
  await sleep(200 + random.below(600));
  await redis.restart(snapshot);
}

export const STAGES = { standalone, sentinel, cluster };
