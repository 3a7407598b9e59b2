import { AggregatorRegistry } from 'prom-client';
import type { Context } from '../../transports/context.ts';
import {
  BUCKETS_SECONDS,
  type Labels,
  labelSetsOf,
  type MetricDefinition,
  type MetricName,
  METRICS,
} from './catalog.ts';
import type { MetricRow, MetricTable, Series } from './metric-table.ts';

/** A shard that has not written to its row for this long is stuck or dead. */
const SILENCE_MS = 2000;
const STARTED_AT_SECONDS = Math.floor(performance.timeOrigin / 1000);

interface Sample {
  readonly metricName?: string;
  readonly labels: Labels;
  readonly value: number;
}

/** The host's metrics in Prometheus's text format, summed over its shards. */
export function expose(context: Context, table: MetricTable): Promise<string> {
  const rows = table.rows();
  return AggregatorRegistry.aggregate([...rows.map(shardMetrics), hostMetrics(context, rows)]).metrics();
}

function shardMetrics(row: MetricRow): object[] {
  return Object.entries<MetricDefinition>(METRICS).map(([key, definition]) => {
    const name = `ringcast_${key}`;
    const samples = labelSetsOf(definition).flatMap((labels) => {
      const series = row(key as MetricName, labels);
      return definition.type === 'histogram'
        ? histogramSamples(name, series)
        : { labels, value: series.value };
    });
    return metric(name, definition, samples);
  });
}

function histogramSamples(name: string, { distribution }: Series): Sample[] {
  let count = 0;
  const buckets = distribution.counts.map((inBucket, at) => ({
    metricName: `${name}_bucket`,
    labels: { le: String(BUCKETS_SECONDS[at] ?? '+Inf') },
    value: (count += inBucket),
  }));
  return [
    ...buckets,
    { metricName: `${name}_sum`, labels: {}, value: distribution.sum },
    { metricName: `${name}_count`, labels: {}, value: count },
  ];
}

function hostMetrics(context: Context, rows: MetricRow[]): object[] {
  const now = context.shard.runtime.now();
  const responsive = rows.filter((row) => now - row('sampled_at').value < SILENCE_MS);
  const { user, system } = process.cpuUsage();
  const single = (name: string, value: number | boolean, help: string): object =>
    metric(name, { type: name.endsWith('_total') ? 'counter' : 'gauge', help }, [
      { labels: {}, value: Number(value) },
    ]);
  return [
    single('ringcast_shards', rows.length, 'Shards that the host should have.'),
    single('ringcast_shards_answering', responsive.length, 'Shards that have run in the last two seconds.'),
    single('ringcast_ready', context.notReady() === undefined, '1 when /readyz says yes.'),
    single(
      'ringcast_bridge_ready',
      responsive.every((row) => row('bridge_ready').value),
      '1 when every shard can publish: it reaches all of Redis, or needs none.',
    ),
    metric(
      'ringcast_redis_partition_ready',
      { type: 'gauge', help: '1 when every shard reaches this partition of Redis.' },
      (context.shard.bridge.partitionsReady ?? []).map((_, at) => ({
        labels: { partition: String(at) },
        value: Number(responsive.every((row) => (row('partitions_down').value & (1 << at)) === 0)),
      })),
    ),
    single(
      'ringcast_bridge_busy',
      responsive.some((row) => row('bridge_busy').value),
      '1 when publishers wait for Redis to catch up.',
    ),
    single(
      'ringcast_revocations',
      Math.max(...rows.map((row) => row('revocations').value)),
      'Revocations in force.',
    ),
    single('process_resident_memory_bytes', process.memoryUsage.rss(), 'Resident memory.'),
    single('process_cpu_seconds_total', (user + system) / 1e6, 'Processor time, in user and system mode.'),
    single('process_start_time_seconds', STARTED_AT_SECONDS, 'When the process started, in Unix time.'),
  ];
}

function metric(name: string, { type, help }: MetricDefinition, values: Sample[]): object {
  return { name, type, help, values, aggregator: 'sum' };
}
