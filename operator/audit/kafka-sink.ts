import type { SASLOptions } from '@platformatic/kafka';
import { setTimeout as sleep } from 'node:timers/promises';
import type { AuditSink } from './audit-queue.ts';

/** Well under the megabyte that a broker takes by default. */
const BATCH_BYTES = 256 * 1024;
const TIMEOUT_MS = 10_000;
const CLOSE_WAIT_MS = 1000;
const ALL_REPLICAS = -1;

export interface KafkaOptions {
  readonly brokers: readonly string[];
  readonly topic: string;
  readonly tls: boolean;
  readonly sasl: { mechanism: string; username: string; password: string } | undefined;
}

/** Only this loads the client. It connects with the first record, so a broker may be down now. */
export async function openKafkaSink({ brokers, topic, tls, sasl }: KafkaOptions): Promise<AuditSink> {
  const { Producer, stringSerializers } = await import('@platformatic/kafka');
  const producer = new Producer({
    clientId: 'ringcast',
    bootstrapBrokers: [...brokers],
    serializers: stringSerializers,
    acks: ALL_REPLICAS,
    autocreateTopics: true,
    timeout: TIMEOUT_MS,
    requestTimeout: TIMEOUT_MS * 2,
    // The queue retries, and counts each failure.
    retries: 0,
    // Hosted brokers route by server name, which TLS does not allow to be an address.
    ...(tls && { tls: {}, tlsServerName: !brokers.some((broker) => /^(\[|[\d.]+:)/.test(broker)) }),
    ...(sasl && { sasl: { ...sasl, mechanism: sasl.mechanism.toUpperCase() } as SASLOptions }),
  });
  return {
    maxBatchBytes: BATCH_BYTES,
    async write(records) {
      try {
        await producer.send({ messages: records.map(({ key, line }) => ({ topic, key, value: line })) });
      } catch (cause) {
        producer.clearMetadata();
        throw new Error(rootOf(cause as Error).message, { cause });
      }
    },
    async close() {
      await Promise.race([producer.close().catch(() => {}), sleep(CLOSE_WAIT_MS, undefined, { ref: false })]);
    },
  };
}

/** The client wraps the telling error in several others. */
function rootOf(error: Error): Error {
  const inner: unknown = error instanceof AggregateError ? error.errors[0] : error.cause;
  return inner instanceof Error ? rootOf(inner) : error;
}
