import { useEffect, useState } from 'react';
import { type Polled, usePoll } from './use-poll.ts';

export interface ShardStats {
  shard: number;
  connections: number;
  topics: number;
  published: number;
  delivered: number;
  history_bytes: number;
  ring_bytes: number;
  load: number;
}

/** In a sample, unlike in the server's answer, `published` and `delivered` are per second. */
export interface Sample {
  timestamp: number;
  shards: ShardStats[];
}

export const WINDOW_MS = 60_000;
const INTERVAL_MS = 1000;

function ratesBetween(earlier: Sample, later: Sample): Sample {
  const seconds = (later.timestamp - earlier.timestamp) / 1000;
  const shards = later.shards.map((now) => {
    const before = earlier.shards.find(({ shard }) => shard === now.shard) ?? now;
    // A restarted server or a replaced shard counts from zero again.
    const rate = (total: 'published' | 'delivered') =>
      seconds > 0 ? Math.max(0, now[total] - before[total]) / seconds : 0;
    return { ...now, published: rate('published'), delivered: rate('delivered') };
  });
  return { timestamp: later.timestamp, shards };
}

/** The last minute of this host's figures, oldest first. */
export function useStats(): { samples: Sample[]; error: Polled<Sample>['error'] } {
  const { value, error } = usePoll<Sample>('/v1/stats', INTERVAL_MS);
  const [totals, setTotals] = useState<Sample[]>([]);
  useEffect(() => {
    if (value) setTotals((earlier) => [...earlier.filter((sample) => isShortlyBefore(sample, value)), value]);
  }, [value]);
  const samples = totals.map((sample, index) => ratesBetween(totals[index - 1] ?? sample, sample));
  // The oldest has nothing to take a rate from, so it is shown only while it is all there is.
  return { samples: samples.length > 1 ? samples.slice(1) : samples, error };
}

/** A little more than the window is kept, so that a line runs off the chart's edge. */
function isShortlyBefore(sample: Sample, latest: Sample): boolean {
  const ageMs = latest.timestamp - sample.timestamp;
  return ageMs > 0 && ageMs < WINDOW_MS + 3 * INTERVAL_MS;
}
