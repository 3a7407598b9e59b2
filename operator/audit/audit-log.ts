import type { Client } from '../../actors/observer.ts';
import type { Shard } from '../../actors/shard.ts';
import type { Identity } from '../../core/access/identity.ts';
import { RingcastError } from '../../core/errors.ts';
import { senderOf } from '../../core/message.ts';
import { isWildcard, matchesSegments } from '../../core/topic.ts';
import type { AuditQueue } from './audit-queue.ts';
import { overlaps } from './overlap.ts';

/** JSON leaves these as they are, but some readers take them for line ends, terminal codes or a change of direction. */
const UNSAFE_CHARACTERS = /[\u007f-\u009f\u2028-\u202e\u2066-\u2069]/g;
const MAX_TOKEN_ID_LENGTH = 256;

/** Records who did what. A record is built field by field, so neither a token nor a message's data can get in. */
export class AuditLog {
  readonly #shard: Shard;
  readonly #patterns: readonly string[];
  readonly #segments: readonly string[][];
  readonly #queues: readonly AuditQueue[];

  constructor(shard: Shard, patterns: readonly string[], queues: readonly AuditQueue[]) {
    this.#shard = shard;
    this.#patterns = patterns;
    this.#segments = patterns.map((pattern) => pattern.split('.'));
    this.#queues = queues;
    const { observer } = shard;
    observer.subscribing = ({ tenant }) => {
      if (queues.every((queue) => queue.allows(tenant))) return;
      throw new RingcastError(
        'share_exceeded',
        'Too many audit records of this user wait to be written',
        1000,
      );
    };
    observer.subscribed = (connection, names) => this.#subscriptions('subscribe', connection, names);
    observer.unsubscribed = (connection, names) => this.#subscriptions('unsubscribe', connection, names);
    observer.published = (identity, { topic, type, data, stream }) => {
      if (this.#covers(topic))
        this.record('publish', identity, { topic, type, size_bytes: data.length, stream_id: stream?.id });
    };
  }

  record(action: string, identity: Identity, details: Record<string, unknown>): void {
    const { kind, id, orgId, tokenId } = identity;
    const { hostId, newId, runtime } = this.#shard;
    const line = JSON.stringify({
      audit: action,
      id: newId(),
      timestamp: runtime.now(),
      host: hostId,
      actor: { type: kind, id, org_id: orgId, jti: tokenId?.slice(0, MAX_TOKEN_ID_LENGTH) },
      ...details,
    }).replace(
      UNSAFE_CHARACTERS,
      (character) => `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`,
    );
    const record = { key: String(details.topic ?? action), line, sizeBytes: Buffer.byteLength(line) + 1 };
    for (const queue of this.#queues) queue.add(senderOf(identity), record);
  }

  async close(): Promise<void> {
    await Promise.all(this.#queues.map((queue) => queue.close()));
  }

  #subscriptions(action: string, { identity, id, isClosed }: Client, names: readonly string[]): void {
    for (const topic of names) {
      if (this.#covers(topic))
        this.record(action, identity, { topic, client_id: id, closed: isClosed || undefined });
    }
  }

  #covers(name: string): boolean {
    if (isWildcard(name)) return this.#patterns.some((pattern) => overlaps(pattern, name));
    const segments = name.split('.');
    return this.#segments.some((pattern) => matchesSegments(pattern, segments));
  }
}
