/** How the key of a piped stream's producer begins. Such a producer always opens before it writes. */
export const PIPE_PREFIX = 'pipe:';

export type ProducerKind = 'pipe' | 'connection' | 'other';

export function kindOfProducer(key: string): ProducerKind {
  return key.startsWith(PIPE_PREFIX) ? 'pipe' : key.startsWith('conn:') ? 'connection' : 'other';
}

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

/**
 * An attempt that outlives its connections. Each of them is a producer of its own, whose key ends in the
 * attempt's id. Ids sort by when their attempts began.
 */
export interface Resumable {
  readonly attempt: string;
  /** An earlier connection may have opened it. */
  readonly isReturning: boolean;
}

export function resumableSuffix({ attempt, isReturning }: Resumable): string {
  return `${isReturning ? '+' : ''}#${attempt}`;
}

/** Absent for a producer whose attempt ends with its connection. */
export function resumableOf(key: string): Resumable | undefined {
  const found = key.startsWith(PIPE_PREFIX) && /(\+?)#([\w-]+)$/.exec(key);
  return found ? { attempt: found[2]!, isReturning: found[1] === '+' } : undefined;
}
