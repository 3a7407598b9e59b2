// Two widths of bucket keep the counts that a step touches within a few KB of cache.
const FINE_LIMIT_MS = 5;
const FINE_PER_MS = 200;
const COARSE_PER_MS = 20;
const FINE_BUCKETS = FINE_LIMIT_MS * FINE_PER_MS;
const LIMIT_MS = 5000;
const BUCKETS = FINE_BUCKETS + (LIMIT_MS - FINE_LIMIT_MS) * COARSE_PER_MS;

function bucketOf(durationMs: number): number {
  if (durationMs < FINE_LIMIT_MS) return durationMs > 0 ? (durationMs * FINE_PER_MS) | 0 : 0;
  return durationMs < LIMIT_MS
    ? FINE_BUCKETS + (((durationMs - FINE_LIMIT_MS) * COARSE_PER_MS) | 0)
    : BUCKETS;
}

function upperBoundMs(bucket: number): number {
  if (bucket < FINE_BUCKETS) return (bucket + 1) / FINE_PER_MS;
  return FINE_LIMIT_MS + (bucket + 1 - FINE_BUCKETS) / COARSE_PER_MS;
}

export interface Distribution {
  p50Ms: number;
  p90Ms: number;
  p99Ms: number;
  p999Ms: number;
  maxMs: number;
}

/** Durations, rounded up to 5 µs, or past 5 ms to 50 µs. A percentile past 5 s reads as the maximum. */
export class Histogram {
  private readonly counts = new Uint32Array(BUCKETS + 1);
  private total = 0;
  private maxMs = 0;

  record(durationMs: number): void {
    this.counts[bucketOf(durationMs)]!++;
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
      if (left <= 0) return Math.min(this.maxMs, upperBoundMs(bucket));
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
