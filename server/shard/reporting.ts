import { AuditLog } from '../../operator/audit/audit-log.ts';
import { AuditQueue, type AuditSink } from '../../operator/audit/audit-queue.ts';
import { openFileSink, standardOutputSink } from '../../operator/audit/file-sinks.ts';
import { openKafkaSink } from '../../operator/audit/kafka-sink.ts';
import type { Context } from '../../transports/context.ts';
import type { MetricRow } from '../../operator/metrics/metric-table.ts';
import { QueueLedger } from '../../operator/metrics/queue-ledger.ts';
import { Endpoint } from '../../operator/webhooks/endpoint.ts';
import { reportEvents } from '../../operator/webhooks/events.ts';
import { WebhookQueue } from '../../operator/webhooks/webhook-queue.ts';
import { blame } from '../settings/admin.ts';
import type { Settings } from '../settings/index.ts';

/** Absent without `WEBHOOK_URL`. */
export function startWebhooks(
  { shard, log }: Context,
  settings: Settings,
  row: MetricRow,
): WebhookQueue | undefined {
  const { webhookUrl: url, webhookSecret: secret } = settings;
  if (url === undefined) return undefined;
  const queue = new WebhookQueue(
    new Endpoint({ url, secret: secret!, timeoutMs: settings.webhookTimeout }),
    {
      maxBytes: settings.webhookQueueBytes / shard.board.shardCount,
      retryPeriodMs: settings.webhookRetryPeriod,
    },
    new QueueLedger('webhook', {}, row, log),
    shard.turns,
  );
  reportEvents(shard, { types: settings.webhookEvents, topics: settings.webhookTopics }, (event) =>
    queue.add(event),
  );
  return queue;
}

/** Absent without `AUDIT_TOPICS`, and publishing then keeps its fast path. */
export async function startAudit(
  { shard, log }: Context,
  settings: Settings,
  row: MetricRow,
): Promise<AuditLog | undefined> {
  if (settings.auditTopics.length === 0) return undefined;
  const sinks = {
    file: await fileSinkOf(settings)?.catch(blame('AUDIT_FILE')),
    kafka: await kafkaSinkOf(settings)?.catch(blame('AUDIT_KAFKA_BROKERS')),
  };
  const maxBytes = settings.auditQueueBytes / shard.board.shardCount;
  const queues = Object.entries(sinks).flatMap(([name, sink]) =>
    sink ? new AuditQueue(sink, maxBytes, new QueueLedger('audit', { sink: name }, row, log)) : [],
  );
  return new AuditLog(shard, settings.auditTopics, queues);
}

function fileSinkOf({ auditFile, auditKafkaBrokers }: Settings): Promise<AuditSink> | undefined {
  const path = auditFile ?? (auditKafkaBrokers.length > 0 ? undefined : '-');
  if (path === undefined) return undefined;
  return path === '-' ? Promise.resolve(standardOutputSink) : openFileSink(path);
}

function kafkaSinkOf(settings: Settings): Promise<AuditSink> | undefined {
  const { auditKafkaBrokers: brokers, auditKafkaUsername: username, auditKafkaPassword: password } = settings;
  if (brokers.length === 0) return undefined;
  const sasl =
    username && password ? { mechanism: settings.auditKafkaMechanism, username, password } : undefined;
  return openKafkaSink({ brokers, topic: settings.auditKafkaTopic, tls: settings.auditKafkaTls, sasl });
}
