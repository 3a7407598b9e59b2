import assert from 'node:assert/strict';
import { describe, it } from 'node:test';
import { check, checkAnswers, type Gap, type Sighting } from './checker.ts';

const message = (key: string, offset: number, epoch = 'A', timestamp = offset * 10): Sighting => ({
  topic: 't',
  key,
  epoch,
  offset,
  timestamp,
});
const all = [message('p:1', 1), message('q:1', 2), message('p:2', 3), message('q:2', 4)];
const [one, two, three, four] = all;

/** The kinds of violation when one reader saw everything, and another saw `events`. */
function kinds(events: (Sighting | Gap)[], retried: string[] = []): string[] {
  const readers = new Map([
    ['honest', all],
    ['other', events],
  ]);
  return [
    ...new Set(check({ acknowledged: all, retried: new Set(retried), readers }).map(({ kind }) => kind)),
  ];
}

describe('the chaos checker', () => {
  it('requires that a piped answer completes, with no hole, and with no reset before any harm', () => {
    const problems = (
      texts: string[],
      { outcome = 'completed', status = 'completed', harmedAt = 9 } = {},
    ) => {
      const shown = texts.map((text, at) => ({ text, at, status }));
      return [...checkAnswers([{ id: 'p', text: 'abc', outcome, shown, hadGap: false }], harmedAt)].join();
    };
    assert.equal(problems(['a', 'abc']), '');
    assert.equal(problems(['a', '', 'abc'], { harmedAt: 0 }), '');
    assert.match(problems(['a', '', 'abc']), /reset/);
    assert.match(problems(['ac', 'abc']), /hole/);
    assert.match(problems(['a'], { status: 'streaming' }), /was left/);
    assert.match(problems(['abc'], { outcome: 'unavailable' }), /did not complete/);
  });

  it('accepts the whole order, and a loss that was announced', () => {
    assert.deepEqual(kinds(all), []);
    assert.deepEqual(kinds([one, { gap: 't', at: 35 }, four]), []);
    assert.deepEqual(kinds([one, { gap: '*', at: 35 }, four]), []);
  });

  it('catches a loss at the start, in the middle and at the end', () => {
    for (const index of [0, 1, 3]) assert.deepEqual(kinds(all.toSpliced(index, 1)), ['loss']);
  });

  it('takes no gap as an excuse that came too early, too late or for another topic', () => {
    assert.deepEqual(kinds([one, { gap: 't', at: 15 }, two, three]), ['loss']);
    assert.deepEqual(kinds([one, three, four, { gap: 't', at: 50 }]), ['loss']);
    assert.deepEqual(kinds([one, { gap: 'u', at: 35 }, four]), ['loss']);
  });

  it('catches a repeat, also under a new epoch or after a retry', () => {
    const gap = { gap: 't', at: 50 };
    assert.deepEqual(kinds([...all, four]), ['repeat']);
    assert.deepEqual(kinds([...all, message('q:2', 5)], ['q:2']), ['repeat']);
    assert.deepEqual(kinds([...all, gap, { ...four, epoch: 'B' }], ['q:2']), ['repeat']);
    assert.deepEqual(kinds([...all, gap, message('q:2', 1, 'B', 60)]), ['repeat']);
    assert.deepEqual(kinds([...all, gap, message('q:2', 1, 'B', 60)], ['q:2']), []);
  });

  it('catches a disagreement on order, even where each reader sees rising offsets', () => {
    assert.ok(kinds([two, one, three, four]).includes('order'));
    assert.deepEqual(kinds([{ ...two, offset: 1 }, { ...one, offset: 2 }, three, four]), ['order']);
    const renumbered = [two, one, three, four].map((each, index) => ({
      ...each,
      epoch: 'B',
      offset: index + 1,
    }));
    assert.deepEqual(kinds(renumbered), ['order']);
  });
});
