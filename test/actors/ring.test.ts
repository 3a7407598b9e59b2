import assert from 'node:assert/strict';
import { once } from 'node:events';
import { test } from 'node:test';
import { Worker } from 'node:worker_threads';
import { Board } from '../../actors/ring/board.ts';
import { HEAD_WORD, ringCapacityFor, TAIL_WORD } from '../../actors/ring/layout.ts';
import { allocateMesh } from '../../actors/ring/mesh.ts';
import { forSeeds } from '../support/random.ts';

test('records cross real threads whole and in order: wrapping, oversized, and with both rings full', () =>
  forSeeds(4, async (_random, seed) => {
    const capacityBytes = [256, 1024, 4096, 16_384][seed % 4];
    const [count, board, gate] = [4000, Board.allocate(2).memory, new Int32Array(new SharedArrayBuffer(4))];
    const mesh = allocateMesh(2, capacityBytes);
    // Positions start just short of where they overflow, signed or unsigned.
    for (const [ring, position] of [
      [mesh[0][1]!.outgoing, 2 ** 31 - 5000],
      [mesh[0][1]!.incoming, -5000],
    ] as const) {
      for (const word of [HEAD_WORD, TAIL_WORD]) new Int32Array(ring)[word] = position;
    }
    const workers = mesh.map(
      (rings, index) =>
        new Worker(new URL('./ring-peer.ts', import.meta.url), {
          workerData: { index, board, rings, seed, count, capacityBytes, gate },
        }),
    );
    try {
      for (const [report] of await Promise.all(workers.map((worker) => once(worker, 'message')))) {
        assert.equal(report.received, count);
        assert.ok(report.timesFull > 0);
        assert.ok(report.maxStagedBytes <= capacityBytes * 6 + 4, 'a full ring holds its producer back');
      }
    } finally {
      await Promise.all(workers.map((worker) => worker.terminate()));
    }
  }));

test('the rings of up to 64 shards take at most 64 MiB', () => {
  for (let shards = 2; shards <= 64; shards++)
    assert.ok(ringCapacityFor(shards) * shards * (shards - 1) <= 64 * 2 ** 20);
});
