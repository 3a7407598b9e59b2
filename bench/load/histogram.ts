const BUCKETS_PER_MS = 200;
const BUCKETS = 1000 * BUCKETS_PER_MS;

export interface Distribution {
  p50Ms: number;
  p90Ms: number;
  p99Ms: number;
  p999Ms: number;
  maxMs: number;
}

/** Durations in steps of 5 µs. A percentile that falls past one second reads as the maximum. */
export class Histogram {
  private readonly counts = new Uint32Array(BUCKETS + 1);
  private total = 0;
  private maxMs = 0;

  record(durationMs: number): void {
    this.counts[Math.max(0, Math.min(BUCKETS, durationMs * BUCKETS_PER_MS)) | 0]!++;
    this.total++;
    if (durationMs > this.maxMs) this.maxMs = durationMs;
  }

  clear(): void {
    this.counts.fill(0);
    this.total = 0;
    this.maxMs = 0;
  }

  percentileMs(percent: number): number {
    if (this.total === 0) return NaN;
    let left = Math.ceil((this.total * percent) / 100);
    for (let bucket = 0; bucket < BUCKETS; bucket++) {
      left -= this.counts[bucket]!;
      if (left <= 0) return Math.min(this.maxMs, (bucket + 1) / BUCKETS_PER_MS);
    }
    return this.maxMs;
  }

  distribution(): Distribution {
    return {
      p50Ms: this.percentileMs(50),
      p90Ms: this.percentileMs(90),
      p99Ms: this.percentileMs(99),
      p999Ms: this.percentileMs(99.9),
      maxMs: this.percentileMs(100),
    };
  }
}
