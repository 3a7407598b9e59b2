import assert from 'node:assert/strict';
import { parentPort, workerData } from 'node:worker_threads';
import { Board } from '../../actors/ring/board.ts';
import { Mesh } from '../../actors/ring/mesh.ts';
import { Random } from '../support/random.ts';

// One of two threads that send each other seeded records, each checking every byte that it gets.

const { index, board, rings, seed, count, capacityBytes, gate } = workerData;
const mesh = new Mesh(index, new Board(board), rings);
const peer = 1 - index;

function records(of: number): () => Buffer {
  const random = new Random(seed * 2 + of);
  return () => {
    const length = random.chance(0.02)
      ? capacityBytes + random.below(capacityBytes * 4)
      : random.below(random.pick([4, 60, 300]));
    const first = random.below(256);
    return Buffer.from(Uint8Array.from({ length }, (_, at) => first + at * 7));
  };
}

const [nextOwn, nextExpected] = [records(index), records(peer)];
const writer = mesh.writer(peer);
let [sent, received, timesFull, maxStagedBytes] = [0, 0, 0, 0];

function send(): void {
  for (; sent < count && mesh.hasRoom(peer); sent++) {
    const record = nextOwn();
    writer.begin(record.length).bytes(record);
    writer.commit();
    maxStagedBytes = Math.max(maxStagedBytes, writer.stagedBytes);
  }
  mesh.flush();
  if (writer.stagedBytes > 0) timesFull++;
}

// Neither thread reads until both have filled their rings.
const keepAlive = setInterval(() => {}, 1000);
while (writer.depthBytes < capacityBytes * 2) send();
Atomics.add(gate, 0, 1);
Atomics.notify(gate, 0);
Atomics.wait(gate, 0, 1);

for (;;) {
  mesh.poll((_from, bytes, start, end) =>
    assert.ok(bytes.subarray(start, end).equals(nextExpected()), `record ${received++}`),
  );
  send();
  if (received === count && sent === count && writer.stagedBytes === 0) break;
  if (sent === count || !mesh.hasRoom(peer)) await mesh.board.nextRing(index);
}
clearInterval(keepAlive);
parentPort!.postMessage({ received, timesFull, maxStagedBytes });
