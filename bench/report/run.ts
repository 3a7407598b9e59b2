import type { StepResult } from '../load/step.ts';

/** One repeat of one workload on one subject. A value that could not be measured is NaN, or null in JSON. */
export interface Sample {
  workload: string;
  subject: string;
  values: Record<string, number | null>;
  /** The server might have gone faster under a faster generator. */
  generatorLimited?: boolean;
  steps?: StepResult[];
}

export interface Method {
  repeats: number;
  stepSeconds: number;
  idleSeconds: number;
  /** Deliveries a second, in place of a search or of a workload's own rate. */
  rate?: number;
  /** Ringcast settings that were given on the command line. */
  environment: Record<string, string>;
  profile: boolean;
}

export interface Machine {
  cpu: string;
  cores: number;
  memoryBytes: number;
  system: string;
  node: string;
  pinned: boolean;
}

/** Everything that a run found. Tables, charts and verdicts are computed from this alone. */
export interface Run {
  date: string;
  machine: Machine;
  method: Method;
  servers: { name: string; version: string; perMessage: string }[];
  skipped: { name: string; reason: string }[];
  samples: Sample[];
  problems: { workload: string; subject: string; text: string }[];
}

export interface Figure {
  median: number;
  min: number;
  max: number;
  repeats: number;
  generatorLimited: boolean;
}

export function figureOf(run: Run, workload: string, subject: string, metric: string): Figure | undefined {
  const samples = run.samples.filter(
    (sample) =>
      sample.workload === workload && sample.subject === subject && Number.isFinite(sample.values[metric]),
  );
  if (samples.length === 0) return undefined;
  const values = samples.map((sample) => sample.values[metric]!).sort((a, b) => a - b);
  const middle = (values.length - 1) / 2;
  return {
    median: (values[Math.floor(middle)]! + values[Math.ceil(middle)]!) / 2,
    min: values[0]!,
    max: values.at(-1)!,
    repeats: values.length,
    generatorLimited: samples.filter((sample) => sample.generatorLimited).length * 2 >= samples.length,
  };
}

export function workloadsOf(run: Run): string[] {
  return [...new Set(run.samples.map(({ workload }) => workload))];
}

export function subjectsOf(run: Run, workload: string): string[] {
  return [
    ...new Set(run.samples.filter((sample) => sample.workload === workload).map(({ subject }) => subject)),
  ];
}

/** Adds a later run to an earlier one. What it measured again replaces what was there. */
export function mergeRuns(earlier: Run, later: Run): Run {
  const kept = (entry: { workload: string; subject: string }) =>
    !subjectsOf(later, entry.workload).includes(entry.subject);
  const byName = <T extends { name: string }>(entries: T[]) => [
    ...new Map(entries.map((e) => [e.name, e])).values(),
  ];
  const servers = byName([...earlier.servers, ...later.servers]);
  return {
    ...later,
    servers,
    skipped: byName([...earlier.skipped, ...later.skipped]).filter(
      ({ name }) => !servers.some((s) => s.name === name),
    ),
    samples: [...earlier.samples.filter(kept), ...later.samples],
    problems: [...earlier.problems.filter(kept), ...later.problems],
  };
}
