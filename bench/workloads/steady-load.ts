import { join } from 'node:path';
import type { Rig } from '../load/rig.ts';
import { faultsOf, generatorWasLimit, type StepPlan, type StepResult } from '../load/step.ts';
import { percent } from '../report/format.ts';
import { hottestFunctions } from '../report/profile.ts';
import type { RunningServer } from '../servers/subject.ts';
import type { Bench, Column, Finding } from './workload.ts';

export const LATENCY_COLUMNS: Column[] = [
  { metric: 'p50Ms', label: 'p50 ms' },
  { metric: 'p90Ms', label: 'p90' },
  { metric: 'p99Ms', label: 'p99' },
  { metric: 'p999Ms', label: 'p99.9' },
  { metric: 'maxMs', label: 'max' },
];

export const COST_COLUMNS: Column[] = [
  { metric: 'cpuUsPerDelivery', label: 'CPU µs each', spread: true },
  { metric: 'serverLoad', label: 'Server', format: percent },
  { metric: 'generatorLoad', label: 'Generator', format: percent },
];

export function valuesOf(step: StepResult): Finding['values'] {
  return Object.fromEntries(Object.entries(step).filter(([, value]) => typeof value === 'number'));
}

/** Does the work; with a profiler, also saves its profiles and lists their hottest functions. */
export async function profiled<T>(
  bench: Bench,
  subject: string,
  profile: RunningServer['profile'],
  work: () => Promise<T>,
): Promise<T> {
  if (!profile) return work();
  let result!: T;
  const name = `${bench.workload}-${subject}`.toLowerCase().replace(/\W+/g, '-');
  for (const file of await profile(async () => (result = await work()), join(bench.outFolder, name)))
    console.log(`\n${file}\n\n${hottestFunctions(file)}\n`);
  return result;
}

/** One step at a set rate, which must be delivered whole. With --profile, Ringcast is profiled meanwhile. */
export async function holdRate(bench: Bench, rig: Rig, plan: StepPlan): Promise<Finding> {
  const step = await profiled(bench, rig.subject.name, rig.server.profile, () => rig.step(plan));
  const faults = step.stoppedEarly ? [...faultsOf(step), 'it fell behind'] : faultsOf(step);
  if (faults.length > 0) throw new Error(`at ${plan.rate} deliveries a second: ${faults.join(', ')}`);
  return { values: valuesOf(step), generatorLimited: !plan.spin && generatorWasLimit(step) };
}
