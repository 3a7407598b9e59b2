import assert from 'node:assert/strict';
import { test } from 'node:test';
import { Histogram } from '../../bench/load/histogram.ts';
import { climbLadder, findBestRate } from '../../bench/load/rate-search.ts';
import { generatorWasLimit } from '../../bench/load/step.ts';
import { capacityProjection } from '../../bench/report/capacity.ts';
import { figureOf, mergeRuns } from '../../bench/report/run.ts';
import { peerWins, verdicts } from '../../bench/report/targets.ts';

const stepAt = (rate, ok) => ({ rate, p99Ms: ok ? 10 : 80 });
const runOf = (...samples) => ({ samples, servers: [], skipped: [], problems: [] });
const sample = (workload, subject, values, generatorLimited = false) => ({
  workload,
  subject,
  values,
  generatorLimited,
});
const tokens = (subject, bestRate, limited) => sample('tokens', subject, { bestRate }, limited);
const outcome = (run, target) => verdicts(run).find((verdict) => verdict.target.startsWith(target)).outcome;

test('percentiles are rounded up to their bucket', () => {
  const histogram = new Histogram();
  for (let index = 0; index < 1000; index++)
    histogram.record(index < 985 ? 0.101 : index < 999 ? 49.96 : 9000);
  assert.deepEqual(histogram.distribution(), {
    p50Ms: 0.105,
    p90Ms: 0.105,
    p99Ms: 50,
    p999Ms: 50,
    maxMs: 9000,
  });
});

for (const capacity of [3_000, 47_000, 650_000, 7_300_000]) {
  test(`the search comes within 7% of a capacity of ${capacity}, whichever one step fails by chance`, async () => {
    for (let unlucky = 0; unlucky < 20; unlucky++) {
      let count = 0;
      const attempt = async (rate) => stepAt(rate, count++ !== unlucky && rate <= capacity);
      const { best, limit } = await findBestRate(attempt, await climbLadder(attempt), 1.145);
      assert.ok(best.rate <= capacity && limit.rate > capacity, `${best.rate} to ${limit.rate}`);
      assert.ok(limit.rate / best.rate < 1.072);
    }
  });
}

test('a server that passes no step has no best rate', async () => {
  assert.equal((await findBestRate(async (rate) => stepAt(rate, false), 20_000, 1.145)).best, undefined);
});

test('the generator is blamed when it is late, or busy while the server is not', () => {
  const step = { generatorLoad: 0.99, serverLoad: 0.99, sendLagMs: 1, readLagMs: 10 };
  assert.equal(generatorWasLimit(step), false);
  assert.equal(generatorWasLimit({ ...step, readLagMs: 40 }), true);
  assert.equal(generatorWasLimit({ ...step, serverLoad: 0.6 }), true);
  assert.equal(generatorWasLimit({ ...step, serverLoad: 0.6, generatorLoad: 0.5 }), false);
});

test('targets are judged on medians', () => {
  const run = runOf(
    tokens('Ringcast', 70),
    tokens('Ringcast', 500),
    tokens('Ringcast', 85),
    tokens('Bun', 100),
  );
  assert.equal(outcome(run, 'Tokens: 0.8× Bun'), 'met');
  assert.equal(outcome(run, 'Tokens, stretch'), 'missed');
  assert.equal(outcome(run, 'Broadcast: 1.2×'), 'not measured');
  assert.deepEqual(peerWins(run), [{ label: 'Token rate', winners: ['Bun'] }]);
});

test('no target is met by leaving a peer out, or by a generator that held the peer back', () => {
  assert.equal(outcome(runOf(tokens('Ringcast', 900), tokens('NATS', 100)), 'Tokens: 2×'), 'inconclusive');
  assert.equal(outcome(runOf(tokens('Ringcast', 150), tokens('NATS', 100)), 'Tokens: 2×'), 'missed');
  assert.equal(
    outcome(runOf(tokens('Ringcast', 900), tokens('Bun', 100, true)), 'Tokens: 0.8×'),
    'inconclusive',
  );
  assert.equal(outcome(runOf(tokens('Ringcast', 900, true), tokens('Bun', 100)), 'Tokens: 0.8×'), 'met');
});

test('equal costs on saturated servers prove nothing', () => {
  const scaled = (serverLoad) =>
    runOf(
      ...['Base', '10× topics'].map((name) => sample('scale', name, { cpuUsPerDelivery: 5, serverLoad })),
    );
  assert.equal(outcome(scaled(0.4), '10× topics'), 'met');
  assert.equal(outcome(scaled(0.99), '10× topics'), 'inconclusive');
});

test('a later run replaces only what it measured again', () => {
  const run = mergeRuns(runOf(tokens('Ringcast', 1), tokens('Bun', 2)), runOf(tokens('Ringcast', 3)));
  assert.equal(figureOf(run, 'tokens', 'Ringcast', 'bestRate').min, 3);
  assert.equal(figureOf(run, 'tokens', 'Bun', 'bestRate').median, 2);
});

test('the projection names the scarcest resource', () => {
  const projection = (kbPerConnection, cpuUsPerDelivery) =>
    capacityProjection(
      runOf(
        sample('connections', 'Ringcast', { kbPerConnection, idleLoad: 0, cpuUsPerConnect: 100 }),
        sample('shards', 'Tokens, 2 shards', { cpuUsPerDelivery, bytesPerDelivery: 200 }),
      ),
    );
  assert.match(projection(8, 48), /Gives out first.*CPU, at 2× this load/);
  assert.match(projection(200, 1), /Gives out first.*Memory.*Memory/);
  assert.match(capacityProjection(runOf()), /Not computed/);
});
