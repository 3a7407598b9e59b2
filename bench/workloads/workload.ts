import { Rig, type Load } from '../load/rig.ts';
import { faultsOf, passed, type StepResult } from '../load/step.ts';
import { percent, short } from '../report/format.ts';
import type { Method, Run, Sample } from '../report/run.ts';
import type { Variant } from '../servers/ringcast.ts';
import type { Subject } from '../servers/subject.ts';
import { watchStolenTime } from '../servers/usage.ts';

export interface Column {
  metric: string;
  label: string;
  /** Show the lowest and highest repeat beside the median. */
  spread?: boolean;
  format?(value: number): string;
}

export interface Workload {
  name: string;
  title: string;
  columns: Column[];
  /** Whether it can load a deployment given by --url. */
  remote: boolean;
  measure(bench: Bench): Promise<void>;
}

/** The servers that a run compares. */
export interface Field {
  /** Ringcast in each of these variants, or nothing when it was not chosen. */
  ringcasts(...variants: Variant[]): Subject[];
  peers: Subject[];
  /** The bare relay, if it was chosen. It carries nothing but answers. */
  relays: Subject[];
  /** If not, the run says what to install. */
  hasRedis(): boolean;
}

/** A server that is measured in turn with others. */
export interface Entrant {
  subject: Subject;
  load: Load;
  prepare(rig: Rig): Promise<unknown>;
}

export type Finding = Omit<Sample, 'workload' | 'subject'>;

/** What one workload measures with, and where its findings go. */
export class Bench {
  readonly field: Field;
  readonly method: Method;
  readonly outFolder: string;
  readonly workload: string;
  private readonly run: Run;

  constructor(workload: string, field: Field, run: Run, outFolder: string) {
    this.workload = workload;
    this.field = field;
    this.run = run;
    this.method = run.method;
    this.outFolder = outFolder;
  }

  /** Measures the subjects in turn and then again, so that a drift in the machine's speed falls on all alike. */
  async repeat<S extends { name: string }>(
    subjects: S[],
    measure: (subject: S) => Promise<Finding>,
    rounds = this.method.repeats,
  ): Promise<void> {
    for (let round = 1; round <= rounds; round++) {
      for (const subject of subjects) {
        console.error(`${this.workload}: ${subject.name}, ${round} of ${rounds}`);
        await this.attempt(subject.name, async () => {
          const stolen = watchStolenTime();
          const finding = await measure(subject);
          finding.values.stolenShare = stolen();
          this.run.samples.push({ workload: this.workload, subject: subject.name, ...finding });
        });
      }
    }
  }

  /** What the work throws is recorded as the subject's problem, and the run goes on. */
  async attempt(subject: string, work: () => Promise<void>): Promise<void> {
    try {
      await work();
    } catch (error) {
      this.problem(subject, error instanceof Error ? error.message : String(error));
    }
  }

  withRig<T>(subject: Subject, load: Load, use: (rig: Rig) => Promise<T>): Promise<T> {
    return Rig.with(subject, load, (step) => this.onStep(subject.name, step), use);
  }

  /** Starts and prepares the servers one by one, and keeps them all up while `use` runs. */
  async withRigs(
    [entrant, ...others]: Entrant[],
    use: (ready: { name: string; rig: Rig }[]) => Promise<void>,
  ): Promise<void> {
    if (!entrant) return use([]);
    const { subject, load, prepare } = entrant;
    await this.attempt(subject.name, () =>
      this.withRig(subject, load, async (rig) => {
        await prepare(rig);
        await this.withRigs(others, (ready) => use([{ name: subject.name, rig }, ...ready]));
      }),
    );
  }

  private onStep(subject: string, step: StepResult): void {
    const outcome = passed(step) ? 'ok' : faultsOf(step).join(', ') || 'too slow';
    const load = step.answers ? `${step.answers} answers`.padStart(13) : `${short(step.rate).padStart(6)}/s`;
    console.error(
      `  ${load}  p99 ${short(step.p99Ms).padStart(5)} ms  ` +
        `server ${percent(step.serverLoad).padStart(5)}, ${short(step.cpuUsPerDelivery).padStart(5)} µs each  ` +
        `generator ${percent(step.generatorLoad).padStart(5)}, lag ${short(step.sendLagMs)} ms sending and ` +
        `${short(step.readLagMs)} reading  ${outcome}`,
    );
    // An overloaded server may shed messages or readers. Nothing excuses the other faults.
    if (step.repeated + step.reordered + step.misrouted > 0)
      this.problem(subject, `at ${short(step.rate)}/s: ${outcome}`);
  }

  private problem(subject: string, text: string): void {
    console.error(`  failed: ${text}`);
    this.run.problems.push({ workload: this.workload, subject, text });
  }
}
