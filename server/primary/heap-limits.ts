import type { ResourceLimits } from 'node:worker_threads';
import type { Capacity } from '../capacity.ts';

/** V8 grows the young generation to its limit while connections open, and all of that stays resident. */
const MAX_YOUNG_MB = 24;
const MIN_OLD_MB = 96;

/**
 * A shard's heap. V8 would size each thread's as if it had the machine to itself. With these it collects
 * before the host outgrows its memory, and a shard that runs away dies alone. The rest is for buffers and sockets.
 */
export function heapLimitsOf({ memoryBytes, workers }: Capacity): ResourceLimits {
  const shareMb = memoryBytes / workers / 2 ** 20;
  return {
    maxYoungGenerationSizeMb: Math.min(MAX_YOUNG_MB, Math.ceil(shareMb / 12)),
    maxOldGenerationSizeMb: Math.max(MIN_OLD_MB, Math.ceil(shareMb * 0.55)),
  };
}
