import type { Redis } from 'ioredis';
import { orIfRefused } from './connect.ts';

/** What a server says of itself. Hosted ones leave fields out, fill them with zeros, or refuse INFO. */
export interface ServerInfo {
  readonly speaksResp3: boolean;
  readonly version: string;
  /** `standalone`, `cluster` or `sentinel`; or empty. */
  readonly mode: string;
  /** Empty unless it looks like the random one that Redis draws at each start. */
  readonly runId: string;
}

export async function describeServer(redis: Redis): Promise<ServerInfo> {
  const info = await redis.info('server').catch(orIfRefused(''));
  const field = (name: string): string => new RegExp(`^${name}:(\\S+)`, 'm').exec(info)?.[1] ?? '';
  const runId = field('run_id');
  return {
    speaksResp3: redis.condition?.protocol !== 2,
    version: field('redis_version'),
    mode: field('(?:redis|server)_mode'),
    runId: /^(?!(.)\1*$)[0-9a-f]{40}$/i.test(runId) ? runId : '',
  };
}

/** Throws if the bridge cannot use the server, as far as it has said. */
export function checkServer({ speaksResp3, version, mode }: ServerInfo, expectsCluster: boolean): void {
  if (parseInt(version, 10) < 7) throw new Error(`Redis 7 or later is needed, and this is ${version}`);
  if (!speaksResp3) throw new Error('RESP3 is needed, and this server or its proxy refuses HELLO 3');
  if (mode === 'sentinel') throw new Error('This is a sentinel: REDIS_URL must begin with redis+sentinel://');
  if (mode === '' || (mode === 'cluster') === expectsCluster) return;
  throw new Error(
    expectsCluster
      ? 'This is no cluster: REDIS_URL must begin with redis://'
      : 'This is a cluster: REDIS_URL must begin with redis+cluster://',
  );
}
