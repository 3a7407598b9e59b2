import assert from 'node:assert/strict';
import { test } from 'node:test';
import { setImmediate } from 'node:timers/promises';
import { readersOf, Turns } from '../../actors/turns.ts';
import { FairCache } from '../../core/limits/fair-cache.ts';
import { FairQueue } from '../../core/limits/fair-queue.ts';
import { Shares } from '../../core/limits/shares.ts';
import { forSeeds } from '../support/random.ts';

const user = (id: string) => JSON.stringify({ type: 'user', id });
const [ada, bob, service] = [user('ada'), user('bob'), JSON.stringify({ type: 'service', id: 'backend' })];

test('shares agree with a plain list of claims', () =>
  forSeeds(20, (random) => {
    const shares = new Shares<number>(5000);
    let claims = [];
    for (let step = 0; step < 300; step++) {
      const [claim, action] = [random.pick(claims), random.below(4)];
      const others = claims.filter((each) => each !== claim);
      if (action === 0 || !claim) claims.push(shares.claim(random.pick([ada, bob, service]), step, 1));
      else if (action === 1) shares.resize(claim, 1 + random.below(2 ** random.below(14)));
      else if (action === 2) [claims] = [[...others, claim], shares.touch(claim)];
      else if (random.chance(0.5)) [claims] = [others, shares.release(claim), shares.release(claim)];
      const held = (tenant) =>
        claims.reduce((sum, each) => sum + (each.tenant === tenant ? each.size : 0), 0);
      assert.equal(shares.total, held(ada) + held(bob) + held(service));
      assert.equal(held(shares.largest()), Math.max(held(ada), held(bob), held(service)));
      assert.equal(
        shares.oldestOf(ada),
        claims.find(({ tenant }) => tenant === ada),
      );
      assert.deepEqual([shares.allows(ada, 1), shares.allows(service, 1e9)], [held(ada) < 5000, true]);
      assert.equal(
        shares.holders(700).length,
        [ada, bob, service].filter((each) => held(each) >= 700).length,
      );
    }
  }));

test('a full cache takes from the tenant that holds most, and first what that has used least', () => {
  const cache = new FairCache<number>(10);
  cache.set(bob, 'bob', 0);
  for (let n = 0; n < 100; n++) {
    cache.set(ada, `ada${n}`, n);
    cache.get('ada0');
  }
  assert.deepEqual(
    [cache.get('bob'), cache.get('ada0'), cache.get('ada1'), cache.count],
    [0, 0, undefined, 10],
  );
});

test('tenants take turns at a queue, and a newcomer gets a spare place at once', async () => {
  const queue = new FairQueue({ atOnce: 1, spare: 1 });
  const started: string[] = [];
  const add = (tenant: string, name: string) => queue.run(tenant, () => setImmediate(started.push(name)));
  const tasks = ['a1', 'a2', 'a3', 'a4'].map((name) => add(ada, name));
  tasks.push(...['b1', 'b2', 'b3'].map((name) => add(bob, name)));
  assert.deepEqual(started, ['a1', 'b1']);
  await Promise.all(tasks);
  assert.deepEqual(started, ['a1', 'b1', 'a2', 'b2', 'a3', 'b3', 'a4']);
});

function turnsOnClock() {
  const clock = { now: 0, deferred: [] as (() => void)[] };
  const runtime: any = { now: () => clock.now, defer: (task) => clock.deferred.push(task), after() {} };
  return { clock, turns: new Turns(runtime, 1 / 4, () => {}) };
}

test("a task that starts the user's next one cannot keep the turn", () => {
  const { clock, turns } = turnsOnClock();
  const step = () => void (++clock.now < 100 && turns.run('{"type":"user"}', step));
  turns.run('{"type":"user"}', step);
  clock.deferred.shift()!();
  assert.ok(clock.now > 1 && clock.now < 10, `${clock.now} steps`);
});

test("what a user's readers are sent does not use up the turns of its requests", () => {
  const { turns } = turnsOnClock();
  const user = '{"type":"user"}';
  turns.spend(readersOf(user), 10_000);
  assert.deepEqual([turns.isSpent(readersOf(user)), turns.isSpent(user)], [true, false]);
});
