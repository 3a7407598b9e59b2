import assert from 'node:assert/strict';
import { test } from 'node:test';
import { setImmediate } from 'node:timers/promises';
import { Pacer } from '../../transports/pacer.ts';

test('a pacer starts so many tasks in a turn, in order, and a newcomer waits behind the rest', async () => {
  const pacer = new Pacer(2);
  const started: number[] = [];
  const add = (n: number) => pacer.run(() => started.push(n));
  [1, 2, 3, 4, 5].forEach(add);
  assert.deepEqual(started, [1, 2]);
  await setImmediate();
  add(6);
  assert.deepEqual(started, [1, 2, 3, 4]);
  await setImmediate();
  await setImmediate();
  add(7);
  assert.deepEqual(started, [1, 2, 3, 4, 5, 6, 7]);
});
