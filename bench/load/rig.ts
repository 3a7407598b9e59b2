import { setTimeout } from 'node:timers/promises';
import type { RunningServer, Subject } from '../servers/subject.ts';
import { Generator } from './generator.ts';
import type { Shape } from './shape.ts';
import { faultsOf, passed, type StepPlan, type StepResult } from './step.ts';

const WARM_UP_STEP_SECONDS = 0.5;
const MAX_WARM_UP_MS = 4000;
const REST_MS = 30;

/** Who listens to what, or else a generator that decides that for itself. */
export type Load = Shape | ((server: RunningServer) => Generator);

/** A freshly started server with a generator connected to it. */
export class Rig {
  server!: RunningServer;
  generator!: Generator;
  readonly subject: Subject;
  private readonly load: Load;
  private readonly onStep: (step: StepResult) => void;
  private spoiled = false;

  private constructor(subject: Subject, load: Load, onStep: (step: StepResult) => void) {
    this.subject = subject;
    this.load = load;
    this.onStep = onStep;
  }

  /** Runs `use` on a new rig, and stops the server whatever happens. */
  static async with<T>(
    subject: Subject,
    load: Load,
    onStep: (step: StepResult) => void,
    use: (rig: Rig) => Promise<T>,
  ): Promise<T> {
    const rig = new Rig(subject, load, onStep);
    try {
      await rig.open();
      return await use(rig);
    } finally {
      await rig.close();
    }
  }

  /** A step that lost messages or connections would taint the next, so the server then starts again. */
  async step(plan: StepPlan): Promise<StepResult> {
    if (this.spoiled) {
      await this.close();
      await this.open();
      await this.warmUp(plan.rate / 2);
    }
    await setTimeout(REST_MS);
    const step = await this.generator.step(plan);
    this.spoiled = faultsOf(step).length > 0;
    this.onStep(step);
    return step;
  }

  /** Holds a rate, unrecorded, until it passes at a steady cost: a JIT compiler shares the server's one core. */
  async warmUp(rate: number, maxMs = MAX_WARM_UP_MS): Promise<StepResult> {
    const deadlineMs = performance.now() + maxMs;
    let lastCostUs = Infinity;
    for (;;) {
      const step = await this.generator.step({ rate, seconds: WARM_UP_STEP_SECONDS, stopWhenFailed: true });
      this.spoiled = faultsOf(step).length > 0;
      if (this.spoiled) this.onStep(step);
      const costFalling = lastCostUs === Infinity || step.cpuUsPerDelivery < lastCostUs * 0.9;
      if (this.spoiled || (passed(step) && !costFalling) || performance.now() > deadlineMs) return step;
      lastCostUs = passed(step) ? step.cpuUsPerDelivery : Infinity;
    }
  }

  private async open(): Promise<void> {
    const server = (this.server = await this.subject.start());
    const { load } = this;
    this.generator =
      typeof load === 'function' ? load(server) : new Generator(load, () => server.usage().cpuMs);
    await this.generator.open(server.dialect);
  }

  private async close(): Promise<void> {
    this.generator?.close();
    await this.server?.stop();
  }
}
