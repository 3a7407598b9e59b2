import type { Distribution } from './histogram.ts';
import { LATENCY_LIMIT_MS } from './ledger.ts';

export interface StepPlan {
  /** Deliveries a second. */
  rate: number;
  seconds: number;
  /** Stop once the step can no longer pass, which spares time and leaves little to drain. */
  stopWhenFailed?: boolean;
  /** Poll the clock instead of sleeping: messages leave within microseconds of their time, not 1 ms. */
  spin?: boolean;
}

export interface StepResult extends Distribution {
  rate: number;
  limitMs?: number;
  delivered: number;
  lost: number;
  repeated: number;
  reordered: number;
  misrouted: number;
  broken: string | undefined;
  stoppedEarly: boolean;
  bytesPerDelivery: number;
  cpuUsPerDelivery: number;
  /** Shares of one core. */
  serverLoad: number;
  generatorLoad: number;
  /** p99 of how long after its time a write was done. */
  sendLagMs: number;
  /** p99 of one pass over the readable sockets: how long a delivery could lie unread. */
  readLagMs: number;
  /** Of a step that carries answers. */
  answers?: number;
  redisUsPerDelivery?: number;
}

export const SATURATED_LOAD = 0.9;

/** What the server got wrong, speed apart. */
export function faultsOf(step: StepResult): string[] {
  const counts = (['lost', 'repeated', 'reordered', 'misrouted'] as const)
    .filter((kind) => step[kind] > 0)
    .map((kind) => `${step[kind]} ${kind}`);
  return step.broken ? [...counts, step.broken] : counts;
}

export function passed(step: StepResult): boolean {
  return faultsOf(step).length === 0 && !step.stoppedEarly && step.p99Ms < (step.limitMs ?? LATENCY_LIMIT_MS);
}

/**
 * Whether a failure may be the generator's: it was late by 25 ms, or it was busy and the server was
 * not. Being busy alone proves nothing, since it reads more per call as the rate rises.
 */
export function generatorWasLimit(step: StepResult): boolean {
  const late = Math.max(step.sendLagMs, step.readLagMs) > LATENCY_LIMIT_MS / 2;
  const busy = step.generatorLoad > SATURATED_LOAD;
  return late || (busy && !(step.serverLoad > SATURATED_LOAD));
}
