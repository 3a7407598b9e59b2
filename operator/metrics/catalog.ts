import { ERROR_STATUS } from '../../core/errors.ts';

export interface MetricDefinition {
  readonly type: 'counter' | 'gauge' | 'histogram';
  readonly help: string;
  /** Every value of every label. They are fixed, so nothing that a client sends can add a series. */
  readonly labels?: Readonly<Record<string, readonly string[]>>;
}

/** The upper bounds of every histogram's buckets. */
export const BUCKETS_SECONDS = [0.001, 0.002, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10];

const SINKS = ['file', 'kafka'];

/** What each shard measures. A name is served with `ringcast_` before it. */
export const METRICS = {
  connections: { type: 'gauge', help: 'Authenticated WebSocket and SSE connections.' },
  topics: { type: 'gauge', help: 'Topics in memory.' },
  open_streams: { type: 'gauge', help: 'Streams that have not ended.' },
  history_bytes: { type: 'gauge', help: 'Memory taken by history.' },
  ring_bytes: { type: 'gauge', help: 'Bytes on their way from one shard to another.' },
  messages_published_total: { type: 'counter', help: 'Messages published through this host.' },
  messages_delivered_total: { type: 'counter', help: 'Live messages handed to subscriptions.' },
  delivery_latency_seconds: {
    type: 'histogram',
    help: "From a message's timestamp to its subscribers' output, for the oldest message of each batch.",
  },
  event_loop_delay_seconds: { type: 'histogram', help: "How late each shard's timer fires." },
  event_loop_busy_seconds_total: { type: 'counter', help: 'Time that shards spent working.' },
  gaps_total: { type: 'counter', help: 'Gaps that clients were told of.' },
  refusals_total: {
    type: 'counter',
    help: 'Errors sent to clients.',
    labels: { code: Object.keys(ERROR_STATUS) },
  },
  shard_restarts_total: { type: 'counter', help: 'Shards that were replaced.' },
  storage_written_bytes_total: { type: 'counter', help: 'Bytes of rows written to DATA_DIR.' },
  storage_failures_total: { type: 'counter', help: 'Writes to DATA_DIR that failed.' },
  rules_reloads_total: {
    type: 'counter',
    help: 'Readings of the rules file after the start.',
    labels: { outcome: ['loaded', 'failed'] },
  },
  webhook_events_total: {
    type: 'counter',
    help: 'Webhook events that are done with.',
    labels: { outcome: ['delivered', 'lost'] },
  },
  webhook_failures_total: { type: 'counter', help: 'Webhook requests that failed.' },
  webhook_queued: { type: 'gauge', help: 'Webhook events that wait.' },
  audit_events_total: {
    type: 'counter',
    help: 'Audit records that are done with.',
    labels: { sink: SINKS, outcome: ['delivered', 'lost'] },
  },
  audit_failures_total: { type: 'counter', help: 'Audit writes that failed.', labels: { sink: SINKS } },
  audit_queued: { type: 'gauge', help: 'Audit records that wait.', labels: { sink: SINKS } },
} as const satisfies Record<string, MetricDefinition>;

/** What each shard posts besides, and a scrape does not add up. */
export const STATES = [
  'sampled_at',
  'bridge_ready',
  'bridge_busy',
  // A bit for each of the bridge's partitions that does not answer.
  'partitions_down',
  'revocations',
] as const;

export type MetricName = keyof typeof METRICS;
export type Labels = Readonly<Record<string, string>>;

/** Each combination of a metric's labels. */
export function labelSetsOf({ labels = {} }: MetricDefinition): Labels[] {
  return Object.entries(labels).reduce<Labels[]>(
    (sets, [name, values]) => sets.flatMap((set) => values.map((value) => ({ ...set, [name]: value }))),
    [{}],
  );
}
