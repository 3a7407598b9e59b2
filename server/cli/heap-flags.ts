import { setFlagsFromString } from 'node:v8';

/**
 * Every socket passes through the primary, which would grow its young generation by tens of megabytes and
 * never use them again. Only the whole process can be told not to grow, so shards start at their full size.
 * These run around the start, in the command alone: an application that embeds the server keeps its own flags.
 */
export function sizeShardHeaps(): void {
  setFlagsFromString('--min-semi-space-size=8');
}

export function keepPrimaryHeapSmall(): void {
  setFlagsFromString('--semi-space-growth-factor=1');
}
