import assert from 'node:assert/strict';
import { describe, test } from 'node:test';
import { WaitingStreams } from '../../transports/pipe-link/waiting-streams.ts';

const [STREAMS, BEAT_MS] = [1000, 40];

/** Every stream's waits, on a simulated clock, when serving one record of each takes `load` beats. */
function waitsAt(load: number) {
  const queue = new WaitingStreams<any>();
  const streams = Array.from({ length: STREAMS }, () => ({ isRipe: false, since: -1 }));
  const waits: number[] = [];
  for (let now = 0, records = 0; now < 50 * BEAT_MS; now += (load * BEAT_MS) / STREAMS) {
    for (; (records * BEAT_MS) / STREAMS <= now; records++) {
      const stream = streams[records % STREAMS];
      stream.isRipe = stream.since >= 0;
      if (!stream.isRipe) queue.add(stream, (stream.since = now));
    }
    const served = queue.take(now);
    if (served === undefined) continue;
    // A sudden overload takes a few beats to settle.
    if (now > 10 * BEAT_MS) waits.push(now - served.since);
    served.since = -1;
  }
  return waits.sort((one, other) => one - other);
}

describe("the order of a link's streams", () => {
  test('is that of arrival while the shard keeps up', () => {
    const queue = new WaitingStreams<any>();
    const streams = [0, 1, 2, 3, 4].map((id) => ({ id, isRipe: false }));
    streams.forEach((stream, at) => queue.add(stream, at));
    assert.deepEqual(
      streams.map(() => queue.take(10)),
      streams,
    );
    assert.equal(queue.take(10), undefined);
  });

  test('leaves no stream for long whose next record does not come', () => {
    const queue = new WaitingStreams<any>();
    const [quiet, first, second] = [0, 1, 2].map((id) => ({ id, isRipe: false }));
    queue.add(quiet, 0);
    queue.add(first, 30);
    assert.equal(queue.take(30), first);
    queue.add(second, 50);
    assert.equal(queue.take(50), quiet);
  });

  for (const load of [1.2, 1.5, 1.8]) {
    test(`keeps every wait near one beat at ${load} times what can be served singly`, () => {
      const waits = waitsAt(load);
      assert.ok(waits.at(-1)! <= BEAT_MS + 5, `the longest wait is ${waits.at(-1)} ms`);
    });
  }
});
