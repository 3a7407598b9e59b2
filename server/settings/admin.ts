import { checkPattern } from '../../core/topic.ts';
import { MAX_REVOCATION_SECONDS } from '../../operator/admin/revocations.ts';
import { WEBHOOK_EVENTS } from '../../operator/webhooks/events.ts';
import {
  boolean,
  duration,
  httpUrl,
  list,
  oneOf,
  optional,
  type Parsed,
  secret,
  setting,
  SettingError,
  size,
  text,
} from './setting.ts';

const MAX_PATTERN_LENGTH = 1024;

export const ADMIN_SETTINGS = {
  revocationTtl: setting(
    'REVOCATION_TTL',
    duration(1000, MAX_REVOCATION_SECONDS * 1000),
    '30d',
    'How long a revocation is kept. Make it as long as your tokens last.',
  ),
  revocationsFile: setting(
    'REVOCATIONS_FILE',
    optional(text),
    undefined,
    "A file of this host's own that keeps revocations over a restart, where Redis does not.",
  ),
  webhookUrl: secret(
    'WEBHOOK_URL',
    optional(httpUrl),
    'Where to post when a topic becomes occupied or vacant, or a stream ends.',
  ),
  webhookSecret: secret('WEBHOOK_SECRET', optional(text), 'Signs webhooks. Required with WEBHOOK_URL.'),
  webhookEvents: setting(
    'WEBHOOK_EVENTS',
    list(oneOf(...WEBHOOK_EVENTS)),
    WEBHOOK_EVENTS.join(),
    'The events to post, separated by commas.',
  ),
  webhookTopics: setting(
    'WEBHOOK_TOPICS',
    list(pattern),
    '**',
    'Patterns of the topics to post about, separated by commas.',
  ),
  webhookTimeout: setting('WEBHOOK_TIMEOUT', duration(), '10', 'Deadline for one webhook request.'),
  webhookRetryPeriod: setting(
    'WEBHOOK_RETRY_PERIOD',
    duration(),
    '1h',
    'How long a webhook event may wait and be retried.',
  ),
  webhookQueueBytes: setting(
    'WEBHOOK_QUEUE_BYTES',
    size(1024),
    '32MB',
    "Memory for a host's webhook events that wait.",
  ),
  metricsToken: secret(
    'METRICS_TOKEN',
    optional(text),
    'A bearer token that opens /metrics and nothing else.',
  ),
  metricsPublic: setting(
    'METRICS_PUBLIC',
    optional(boolean),
    undefined,
    'Serve /metrics without a token. Default: only in development mode.',
  ),
  auditTopics: setting(
    'AUDIT_TOPICS',
    list(pattern),
    undefined,
    'Patterns of the topics to audit, separated by commas. Turns the audit log on.',
  ),
  auditFile: setting(
    'AUDIT_FILE',
    optional(text),
    undefined,
    'A file for the audit log, or - for standard output. Default: -, unless it goes to Kafka.',
  ),
  auditQueueBytes: setting(
    'AUDIT_QUEUE_BYTES',
    size(1024),
    '16MB',
    "Memory for a host's audit records that wait, for each sink.",
  ),
  auditKafkaBrokers: setting(
    'AUDIT_KAFKA_BROKERS',
    list(broker),
    undefined,
    'Kafka brokers for the audit log, as host:port, separated by commas.',
  ),
  auditKafkaTopic: setting('AUDIT_KAFKA_TOPIC', kafkaTopic, 'audit_log', "Kafka's topic for it."),
  auditKafkaTls: setting('AUDIT_KAFKA_TLS', boolean, 'false', 'Reach the brokers over TLS.'),
  auditKafkaUsername: setting('AUDIT_KAFKA_USERNAME', optional(text), undefined, 'Turns on SASL.'),
  auditKafkaPassword: secret('AUDIT_KAFKA_PASSWORD', optional(text), "That user's password."),
  auditKafkaMechanism: setting(
    'AUDIT_KAFKA_MECHANISM',
    oneOf('plain', 'scram-sha-256', 'scram-sha-512'),
    'plain',
    'The SASL mechanism: plain, scram-sha-256 or scram-sha-512.',
  ),
};

/** Throws if a setting would do nothing, or do harm, for want of another. */
export function checkAdminSettings(settings: Parsed<typeof ADMIN_SETTINGS>): void {
  const isAuditing = settings.auditTopics.length > 0;
  const demands = [
    ['WEBHOOK_URL', settings.webhookUrl, 'WEBHOOK_SECRET', settings.webhookSecret],
    ['AUDIT_FILE', settings.auditFile, 'AUDIT_TOPICS', isAuditing],
    ['AUDIT_KAFKA_BROKERS', settings.auditKafkaBrokers[0], 'AUDIT_TOPICS', isAuditing],
    [
      'AUDIT_KAFKA_USERNAME',
      settings.auditKafkaUsername,
      'AUDIT_KAFKA_PASSWORD',
      settings.auditKafkaPassword,
    ],
    [
      'AUDIT_KAFKA_PASSWORD',
      settings.auditKafkaPassword,
      'AUDIT_KAFKA_USERNAME',
      settings.auditKafkaUsername,
    ],
  ] as const;
  for (const [name, value, needed, isMet] of demands)
    if (value && !isMet) throw new SettingError(`${name} needs ${needed}`);
}

/** For `catch`: names the setting that a failure at the start comes from. */
export function blame(name: string): (error: Error) => never {
  return ({ message }) => {
    throw new SettingError(`${name}: ${message}`);
  };
}

function pattern(value: string): string {
  checkPattern(value, MAX_PATTERN_LENGTH);
  return value;
}

function broker(value: string): string {
  const port = Number(/^(?:[\w.-]+|\[[\da-f:.]+\]):(\d+)$/i.exec(value)?.[1]);
  if (port >= 1 && port <= 65_535) return value;
  throw new Error('expected brokers as host:port, separated by commas');
}

function kafkaTopic(value: string): string {
  if (/^[\w.-]{1,249}$/.test(value)) return value;
  throw new Error('expected up to 249 letters, digits, ".", "_" and "-"');
}
