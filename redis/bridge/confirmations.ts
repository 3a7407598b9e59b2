import { setTimeout as sleep } from 'node:timers/promises';
import { RingcastError } from '../../core/errors.ts';
import type { Partition } from './partition.ts';

const FIRST_PAUSE_MS = 2;
const MAX_PAUSE_MS = 100;
const MAX_NAMED_HOSTS = 5;

/** The host of a holder, which is one run of one shard. */
export function hostOf(holder: string): string {
  return holder.slice(0, holder.lastIndexOf('.'));
}

/** Resolves to why a bulletin is not known to be in effect; or to nothing, once each holder has confirmed or gone. */
export async function awaitConfirmations(
  partition: Partition,
  id: string,
  holders: string[],
  patienceMs: number,
): Promise<RingcastError | undefined> {
  const { generation } = partition.state!;
  const deadline = performance.now() + patienceMs;
  let failure: RingcastError | undefined;
  for (let pauseMs = FIRST_PAUSE_MS; holders.length > 0; pauseMs = Math.min(MAX_PAUSE_MS, pauseMs * 2)) {
    await sleep(pauseMs);
    const isLate = performance.now() >= deadline;
    const [silent, [holder, fault]] = await partition.queue.ask('confirmations', id, holders);
    if (holder !== undefined)
      failure ??= unconfirmed(
        `host ${hostOf(String(holder))} failed (${JSON.parse(String(fault)) as string})`,
      );
    // The leases went with the data, so a live host may seem to be gone.
    if (partition.state!.generation !== generation) return unconfirmed('Redis lost data meanwhile');
    holders = silent.map(String);
    if (isLate && holders.length > 0) {
      const hosts = [...new Set(holders.map(hostOf))].slice(0, MAX_NAMED_HOSTS).join(', ');
      return failure ?? unconfirmed(`no confirmation came within ${patienceMs / 1000} s from host ${hosts}`);
    }
  }
  return failure;
}

/**
 * The same for hosts that have lost the first partition, where bulletins are, and go on serving others. They are
 * alive and have not heard.
 */
export async function awaitStrays(
  [first, ...others]: readonly Partition[],
  patienceMs: number,
): Promise<RingcastError | undefined> {
  if (others.length === 0) return undefined;
  for (const deadline = performance.now() + patienceMs; ; await sleep(MAX_PAUSE_MS)) {
    const asked = others
      .filter(({ isReady }) => isReady)
      .map(({ queue }) => queue.ask('holders').catch(() => []));
    const serving = (await Promise.all(asked)).flat().map(String);
    const listening = new Set((await first!.queue.ask('holders')).map(String));
    const stray = serving.find((holder) => !listening.has(holder));
    if (stray === undefined) return undefined;
    if (performance.now() >= deadline)
      return unconfirmed(`host ${hostOf(stray)} reaches only a part of Redis`);
  }
}

function unconfirmed(cause: string): RingcastError {
  return new RingcastError('unavailable', `Done on this host, but ${cause}; send it again`);
}
