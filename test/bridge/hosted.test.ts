import assert from 'node:assert/strict';
import { once } from 'node:events';
import { type AddressInfo, connect, createServer } from 'node:net';
import { describe, it, type TestContext } from 'node:test';
import { needsRedis, TestRedis } from '../support/redis.ts';
import { FaultyLink } from './faulty-link.ts';
import { dataOf, gapsOf, Hosts, publishPatiently, range, reader } from './hosts.ts';

/** A front for Redis that changes the `run_id` line of INFO, as a hosted one's does. Returns its URL. */
async function withRunId(t: TestContext, redis: TestRedis, line: () => string): Promise<string> {
  const front = createServer((host) => {
    const back = connect(redis.port, '127.0.0.1');
    const rewrite = (chunk: Buffer) =>
      chunk.toString('latin1').replace(/run_id:\w+/, (usual) => line().padEnd(usual.length));
    back.on('data', (chunk: Buffer) => host.write(rewrite(chunk), 'latin1'));
    host.pipe(back);
    for (const socket of [host, back])
      socket.on('error', () => {}).on('close', () => [host, back].forEach((each) => each.destroy()));
  });
  await once(front.listen(0, '127.0.0.1'), 'listening');
  t.after(() => front.close());
  return `redis://127.0.0.1:${(front.address() as AddressInfo).port}`;
}

describe('a hosted Redis', { ...needsRedis, concurrency: true }, () => {
  let links = 0;
  const kinds: Record<string, () => string> = {
    'has no run_id': () => 'other:1',
    'has a run_id of 0': () => 'run_id:0',
    'has a run_id for each link': () => `run_id:${String(++links).padStart(40, 'a')}`,
    'refuses INFO and CLIENT': () => '',
  };
  for (const [kind, line] of Object.entries(kinds)) {
    it(`that ${kind}: no gap as hosts come and go, and one when it comes back with older data`, async (t) => {
      const config = kind.startsWith('refuses') ? ['rename-command INFO ""', 'rename-command CLIENT ""'] : [];
      await using redis = await TestRedis.start({ config });
      await using hosts = new Hosts(await withRunId(t, redis, line), { redisLease: 2 });
      const first = await hosts.start();
      const client = await reader(first, 'old');
      const { epoch } = await first.publish('old', 1);
      const second = await hosts.start();
      assert.equal((await second.publish('old', 2)).epoch, epoch);
      assert.deepEqual([await dataOf(client, 2), gapsOf(client)], [[1, 2], []]);
      await first.close();

      const snapshot = await redis.snapshot();
      const lost = await second.publish('old', 3);
      assert.equal(lost.epoch, epoch);
      await second.close();
      await redis.restart(snapshot);
      const third = await hosts.start();
      await publishPatiently(third, 'old', 4);
      const { history, gaps } = (await reader(third, 'old', { resume: { old: { epoch, offset: 3 } } }))
        .subscribed;
      assert.deepEqual([history.map(({ data }: any) => data), gaps], [[4], ['old']]);
    });
  }

  it('that goes back under the same run_id: a gap, though another host has written past the loss', async () => {
    await using redis = await TestRedis.start({ config: ['enable-debug-command yes'] });
    await using link = await FaultyLink.to(redis.port);
    await using hosts = new Hosts(redis.url);
    const [near, far] = [await hosts.start(), await hosts.start({ redisUrl: link.url })];
    const client = await reader(far, 'back');
    await far.publish('back', 'kept');
    await near.close();
    await redis.snapshot();
    await far.publish('back', 'lost');
    await dataOf(client, 2);
    link.sever();
    await redis.call('debug', 'reload', 'nosave');
    const newcomer = await hosts.start();
    await newcomer.publish('back', 'in its place');
    for (const n of range(10)) await newcomer.publish('other', n);
    link.restore();
    await client.frames.take(({ type, topic }) => type === 'gap' && topic === 'back');
  });

  it('that speaks only RESP2 leaves the host unready', async () => {
    await using redis = await TestRedis.start({ config: ['rename-command HELLO ""'] });
    await using hosts = new Hosts(redis.url);
    const host = await hosts.start();
    assert.equal((await host.http('GET', '/readyz')).status, 503);
  });
});
