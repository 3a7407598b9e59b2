// Preloaded with `--import`, in every thread of a server under test, so that the product needs no back door.
import { writeSync } from 'node:fs';
import { BroadcastChannel, isMainThread } from 'node:worker_threads';

export interface Fault {
  shard: number;
  kind: keyof typeof FAULTS | 'never-start';
}

const FAULTS = {
  throw() {
    throw new Error('A fault made by a test');
  },
  exit: () => process.exit(3),
  spin() {
    for (;;);
  },
  block() {
    writeSync(2, 'Blocked\n');
    Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0);
  },
  leak() {
    for (const hoard = []; ;) hoard.push(new Array(10_000).fill(0.5));
  },
};

const channel = new BroadcastChannel('faults');
channel.unref();

if (isMainThread) {
  process.on('message', (fault: Fault) => {
    // Threads that start from now on get a copy of the environment.
    if (fault.kind === 'never-start') process.env.TEST_NEVER_START = 'yes';
    channel.postMessage(fault.kind === 'never-start' ? { ...fault, kind: 'throw' } : fault);
  });
  process.channel?.unref();
} else {
  const { Shard } = await import('../../../actors/shard.ts');
  const { start } = Shard.prototype;
  Shard.prototype.start = function () {
    if (process.env.TEST_NEVER_START) FAULTS.throw();
    channel.onmessage = ({ data }: any) => data.shard === this.index && FAULTS[data.kind]();
    start.call(this);
  };
}
