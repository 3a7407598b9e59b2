import assert from 'node:assert/strict';
import { test } from 'node:test';
import { RateTable } from '../../core/limits/rate-table.ts';

const NOW = 1_800_000_000_000;
const accepted = (table: RateTable, key: string, tries: number, now: number, rate = 10) =>
  Array.from({ length: tries }, () => table.take(key, rate, now)).filter((waitMs) => waitMs === 0).length;

test('a key gets its burst and then its rate, whichever view of the table asks', () => {
  const memory = new SharedArrayBuffer(RateTable.SIZE_BYTES);
  const [one, other] = [new RateTable(memory), new RateTable(memory)];
  assert.equal(accepted(one, 'ada', 6, NOW) + accepted(other, 'ada', 20, NOW), 10);
  assert.equal(one.take('ada', 10, NOW), 100);
  assert.equal(accepted(other, 'ada', 20, NOW + 300), 3);
  assert.equal(accepted(one, 'ada', 20, NOW + 60_000), 10);
  assert.equal(accepted(one, 'bob', 200, NOW, 3), 3);
});

test('many keys do not disturb each other', () => {
  const table = new RateTable(new SharedArrayBuffer(RateTable.SIZE_BYTES));
  const keys = Array.from({ length: 20_000 }, (_, index) => `user-${index}`);
  assert.ok(keys.every((key) => table.take(key, 1, NOW) === 0));
  assert.ok(keys.every((key) => table.take(key, 1, NOW) === 1000));
});

test('the limit holds where the clock field wraps', () => {
  const table = new RateTable(new SharedArrayBuffer(RateTable.SIZE_BYTES));
  const justBefore = Math.floor((2 ** 44 * 103) / 1000) - 200;
  assert.equal(accepted(table, 'ada', 30, justBefore), 10);
  assert.equal(accepted(table, 'ada', 30, justBefore + 500), 5);
});
