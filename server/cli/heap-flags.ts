import { availableParallelism } from 'node:os';
import { setFlagsFromString } from 'node:v8';
import type { Capacity } from '../capacity.ts';

/** A shard's heap and buffers may grow to this part of its memory before they are collected, up to a size. */
const FLOOR_SHARE = 0.3;
const MAX_FLOOR_MB = 128;
/** V8's helper threads, of which Node starts so many whatever the cores. */
const HELPER_THREADS = 4;

// V8's flags are the whole process's, so only the command sets them: an application that embeds the server keeps its own.

/** Call before the shards start. */
export function tuneShardHeaps({ memoryBytes, workers }: Capacity): void {
  // They start at their full young size, since `keepPrimaryHeapSmall` stops all growth.
  setFlagsFromString('--min-semi-space-size=8');
  // Where little grows old, V8 would set the limit so near to the heap's size that it collected every second.
  setFlagsFromString('--heap-growing-percent=60');
  // A floor for that limit. The buffers of reads count towards it, and at high rates reach it every few seconds.
  const floorMb = Math.min(MAX_FLOOR_MB, Math.floor((memoryBytes / workers / 2 ** 20) * FLOOR_SHARE));
  setFlagsFromString(`--initial-old-space-size=${floorMb}`);
  // In a burst most messages are still waiting when V8 samples them, and it would then allocate all later
  // ones as long-lived. Each holds on to the read that it came in, so full collections would never cease.
  setFlagsFromString('--no-allocation-site-pretenuring');
  if (availableParallelism() >= HELPER_THREADS) return;
  // Marking and compiling would each take all of them at once, and leave a shard a sixth of its core.
  setFlagsFromString('--concurrent-marking-max-worker-num=1');
  setFlagsFromString('--concurrent-turbofan-max-threads=1');
  setFlagsFromString('--concurrent-maglev-max-threads=1');
}

/** Every socket passes through the primary, which would grow its young generation by tens of megabytes for nothing. */
export function keepPrimaryHeapSmall(): void {
  setFlagsFromString('--semi-space-growth-factor=1');
}
