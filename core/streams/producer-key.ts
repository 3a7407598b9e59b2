/** How the key of a piped stream's producer begins. Such a producer always opens before it writes. */
export const PIPE_PREFIX = 'pipe:';

/** The key names its host and shard, so a topic actor can reach a stream's producer with nothing registered. */
export function producerKey(
  prefix: typeof PIPE_PREFIX | 'conn:',
  hostId: string,
  shard: number,
  uniqueId: string,
): string {
  return `${prefix}${hostId}/${shard}/${uniqueId}`;
}

/** Absent for a producer on another host, or one with no connection of its own. */
export function shardOfProducer(key: string, hostId: string): number | undefined {
  const at = PIPE_PREFIX.length;
  return key.startsWith(`${hostId}/`, at) ? parseInt(key.slice(at + hostId.length + 1), 10) : undefined;
}
