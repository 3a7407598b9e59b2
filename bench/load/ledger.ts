import { Histogram } from './histogram.ts';

export const LATENCY_LIMIT_MS = 50;

/** The schedule of the current step, and what all subscribers have seen of it. */
export class Ledger {
  readonly latency = new Histogram();
  /** What p99 must stay under. */
  readonly limitMs: number;
  /** When the bytes now being scanned were read. */
  readMs = 0;
  startMs = 0;
  intervalMs = 0;
  firstNumber = 0;
  nextNumber = 0;
  delivered = 0;
  late = 0;
  receivedBytes = 0;
  // Faults outlive a step, so that one which comes between two steps still counts.
  repeated = 0;
  reordered = 0;
  misrouted = 0;
  broken: string | undefined;

  constructor(limitMs = LATENCY_LIMIT_MS) {
    this.limitMs = limitMs;
  }

  begin(intervalMs: number): void {
    this.latency.clear();
    this.delivered = this.late = this.receivedBytes = 0;
    this.firstNumber = this.nextNumber;
    this.intervalMs = intervalMs;
    this.startMs = performance.now();
  }

  dueMs(number: number): number {
    return this.startMs + (number - this.firstNumber) * this.intervalMs;
  }

  /** How many of this step's messages are due by a time. */
  dueCount(timeMs: number): number {
    return Math.max(0, Math.floor((timeMs - this.startMs) / this.intervalMs) + 1);
  }

  deliver(number: number): void {
    const latencyMs = this.readMs - this.dueMs(number);
    this.latency.record(latencyMs);
    this.delivered++;
    if (latencyMs >= this.limitMs) this.late++;
  }
}
