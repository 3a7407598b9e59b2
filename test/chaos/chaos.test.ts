import assert from 'node:assert/strict';
import { before, describe, it } from 'node:test';
import { seeds } from '../support/random.ts';
import { needsRedis } from '../support/redis.ts';
import { check, type Sighting } from './checker.ts';
import { type Outcome, runChaos } from './run.ts';

const [seed] = seeds(1);

describe('three hosts under faults', { ...needsRedis, concurrency: true }, () => {
  for (const shape of ['standalone', 'sentinel', 'cluster'] as const) {
    describe(shape, () => {
      let outcome: Outcome;
      before(async () => (outcome = await runChaos(shape, seed, 1)));

      it('lose nothing unannounced, repeat nothing, agree on order, and complete every piped answer', () => {
        assert.deepEqual(outcome.problems, [], `SEED=${seed}: ${outcome.problems.slice(0, 5).join('\n')}`);
        assert.ok(outcome.counts.piped >= 4);
        assert.ok(
          outcome.counts.acknowledged > 100 && outcome.counts.delivered > outcome.counts.acknowledged * 3,
        );
      });

      it('would have been caught at each of the three', () => {
        const { testimony } = outcome;
        const events = testimony.readers.get('named1')! as Sighting[];
        const last = events.findLastIndex(({ key }) => key === 'last:1');
        const [first, second] = events.flatMap(({ topic }, index) =>
          topic === events[0].topic ? [index] : [],
        );
        const kindsWith = (forged: Sighting[]) =>
          check({ ...testimony, readers: new Map(testimony.readers).set('named1', forged) }).map(
            ({ kind }) => kind,
          );
        assert.ok(kindsWith(events.toSpliced(last, 1)).includes('loss'));
        assert.ok(kindsWith(events.toSpliced(first, 0, events[first])).includes('repeat'));
        assert.ok(
          kindsWith(events.with(first, events[second]).with(second, events[first])).includes('order'),
        );
      });
    });
  }
});
