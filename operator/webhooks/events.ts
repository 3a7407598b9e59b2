import type { Shard } from '../../actors/shard.ts';
import { NOBODY, type Tenant } from '../../core/limits/shares.ts';
import { matchesPattern } from '../../core/topic.ts';

export const WEBHOOK_EVENTS = ['topic.occupied', 'topic.vacant', 'stream.ended'] as const;
/** An ending's texts are its producer's, and may be as long as a message. */
const MAX_TEXT_LENGTH = 1000;

type EventType = (typeof WEBHOOK_EVENTS)[number];

export interface WebhookEvent {
  readonly id: string;
  readonly topic: string;
  /** Whoever its topic is charged to. */
  readonly tenant: Tenant;
  readonly happenedAtMs: number;
  readonly body: string;
}

export interface EventChoice {
  readonly types: readonly EventType[];
  readonly topics: readonly string[];
}

/** Turns what a shard's topics report into the events that the backend has asked for. */
export function reportEvents(
  shard: Shard,
  { types, topics }: EventChoice,
  send: (event: WebhookEvent) => void,
): void {
  const report = (type: EventType, topic: string, details?: object): void => {
    if (!types.includes(type) || !topics.some((pattern) => matchesPattern(pattern, topic))) return;
    const [id, happenedAtMs] = [`evt_${shard.newId()}`, shard.runtime.now()];
    const timestamp = new Date(happenedAtMs).toISOString();
    send({
      id,
      topic,
      tenant: shard.topics.find(topic)?.account.tenant ?? NOBODY,
      happenedAtMs,
      body: JSON.stringify({ id, type, timestamp, data: { topic, ...details } }),
    });
  };
  shard.observer.occupancy = (topic, occupied) => report(occupied ? 'topic.occupied' : 'topic.vacant', topic);
  shard.observer.streamEnded = ({ topic, stream_id, status, reason, code, message }) =>
    report('stream.ended', topic, {
      stream_id,
      status,
      reason: cut(reason),
      code: cut(code),
      message: cut(message),
    });
}

function cut(text: string | undefined): string | undefined {
  return text?.slice(0, MAX_TEXT_LENGTH).toWellFormed();
}
