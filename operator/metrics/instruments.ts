import { performance } from 'node:perf_hooks';
import { TICK_MS } from '../../actors/runtime.ts';
import type { Context } from '../../transports/context.ts';
import type { MetricRow } from './metric-table.ts';

/** Has a shard write to its row from now on. Returns a function that brings the row up to date. */
export function instrument(context: Context, row: MetricRow): () => void {
  const { observer, runtime } = context.shard;
  const [latency, delay, gaps] = [
    row('delivery_latency_seconds'),
    row('event_loop_delay_seconds'),
    row('gaps_total'),
  ];
  const sample = createSampler(context, row);
  let tickedAt: number | undefined;

  // One clock reading for a batch, whatever its messages and readers.
  observer.delivered = (entries) => latency.observe((runtime.now() - entries[0]!.stamp.timestamp) / 1000);
  observer.gaps = (count) => gaps.add(count);
  observer.refused = ({ code }) => row('refusals_total', { code }).add();
  // The shard's own timer measures the delay: Node's monitor would wake an idle thread 100 times a second.
  observer.ticked = () => {
    const now = performance.now();
    if (tickedAt !== undefined) delay.observe((now - tickedAt - TICK_MS) / 1000);
    tickedAt = now;
    sample();
  };
  return sample;
}

function createSampler({ shard }: Context, row: MetricRow): () => void {
  const { board, bridge, counters, index } = shard;
  // A replacement's own counts start at zero, on top of what the dead shard had reached.
  const counted = (name: Parameters<MetricRow>[0], read: () => number) => {
    const inherited = row(name).value;
    return [row(name), () => inherited + read()] as const;
  };
  const partitionsDown = (): number =>
    bridge.partitionsReady?.reduce((bits, isReady, at) => (isReady ? bits : bits | (1 << at)), 0) ?? 0;
  const readings = [
    counted('messages_published_total', () => counters.published),
    counted('messages_delivered_total', () => counters.delivered),
    counted('event_loop_busy_seconds_total', () => performance.eventLoopUtilization().active / 1000),
    [row('connections'), () => shard.connections.count],
    [row('topics'), () => shard.topics.count],
    [row('open_streams'), () => board.get(index, 'openStreams')],
    [row('history_bytes'), () => shard.topics.budget.sizeBytes],
    [row('ring_bytes'), () => shard.ringBytes],
    [row('bridge_ready'), () => Number(bridge.isReady && partitionsDown() === 0)],
    [row('partitions_down'), partitionsDown],
    [row('bridge_busy'), () => Number(bridge.isBusy)],
    [row('sampled_at'), () => shard.runtime.now()],
  ] as const;
  return () => readings.forEach(([series, read]) => series.set(read()));
}
