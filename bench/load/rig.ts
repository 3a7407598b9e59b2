import { setTimeout } from 'node:timers/promises';
import type { RunningServer, Subject } from '../servers/subject.ts';
import { Generator } from './generator.ts';
import type { Shape } from './shape.ts';
import { faultsOf, passed, type StepPlan, type StepResult } from './step.ts';

const WARM_UP_STEP_SECONDS = 0.5;
const MAX_WARM_UP_MS = 4000;
const REST_MS = 30;

/** A freshly started server with a generator connected to it. */
export class Rig {
  server!: RunningServer;
  generator!: Generator;
  readonly subject: Subject;
  private readonly shape: Shape;
  private readonly onStep: (step: StepResult) => void;
  private spoiled = false;

  private constructor(subject: Subject, shape: Shape, onStep: (step: StepResult) => void) {
    this.subject = subject;
    this.shape = shape;
    this.onStep = onStep;
  }

  /** Runs `use` on a new rig, and stops the server whatever happens. */
  static async with<T>(
    subject: Subject,
    shape: Shape,
    onStep: (step: StepResult) => void,
    use: (rig: Rig) => Promise<T>,
  ): Promise<T> {
    const rig = new Rig(subject, shape, onStep);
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
  async warmUp(rate: number): Promise<void> {
    const deadlineMs = performance.now() + MAX_WARM_UP_MS;
    let lastCostUs = Infinity;
    while (performance.now() < deadlineMs) {
      const step = await this.generator.step({ rate, seconds: WARM_UP_STEP_SECONDS, stopWhenFailed: true });
      this.spoiled = faultsOf(step).length > 0;
      if (this.spoiled) return this.onStep(step);
      const costFalling = lastCostUs === Infinity || step.cpuUsPerDelivery < lastCostUs * 0.9;
      if (passed(step) && !costFalling) return;
      lastCostUs = passed(step) ? step.cpuUsPerDelivery : Infinity;
    }
  }

  private async open(): Promise<void> {
    const server = (this.server = await this.subject.start());
    this.generator = new Generator(this.shape, () => server.usage().cpuMs);
    await this.generator.subscribe(server.dialect);
    await this.generator.openPublishers(server.dialect);
  }

  private async close(): Promise<void> {
    this.generator?.close();
    await this.server?.stop();
  }
}
