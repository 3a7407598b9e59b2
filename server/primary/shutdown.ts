import { once } from 'node:events';
import type { Logger } from 'pino';
import type { Stage } from '../shard/control.ts';
import type { DrainTimes } from '../shard/drain.ts';
import type { Shards } from './shards.ts';

/** What a stage may take beyond its own limits, before the host goes on without it. */
const OVERRUN_MS = 10_000;

/** Takes the shards through a stop. The ports stay open during the drain, so that `/readyz` can say no. */
export async function shutDown(
  shards: Shards,
  closePorts: () => void,
  times: DrainTimes | undefined,
  log: Logger,
): Promise<void> {
  async function pass(stage: Stage, allowedMs: number): Promise<void> {
    const overrun = once(AbortSignal.timeout(allowedMs + OVERRUN_MS), 'abort').then(() => true);
    try {
      if (await Promise.race([shards.enter(stage), overrun])) log.warn({ stage }, 'A shard is slow to stop');
    } catch (error) {
      log.error({ err: error, stage }, 'A shard failed while stopping');
    }
  }

  if (times) {
    log.info(times, 'Draining');
    await pass('drain', times.timeoutMs + times.periodMs);
  }
  closePorts();
  await pass('close', times?.periodMs ?? 0);
  await pass('stop', 0);
  await shards.destroy();
  log.info('Stopped');
}
