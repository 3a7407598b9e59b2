import { RetiredTopics } from '../../core/history/retired-topics.ts';
import { FairCache } from '../../core/limits/fair-cache.ts';
import type { Tenant } from '../../core/limits/shares.ts';
import type { Stamp } from '../../core/message-id.ts';
import { type Draft, draftOf } from '../../core/message.ts';
import { EARLY_STOP_MS, type Fence } from '../../core/streams/fence.ts';
import type { Runtime } from '../runtime.ts';
import type { Fact, Journal } from './journal.ts';

/** Bounds for each shard. Whoever holds most gives way first. */
const MAX_IDEMPOTENCY_KEYS = 50_000;
const MAX_ENDED_STREAMS = 20_000;
const MAX_EARLY_STOP_BYTES = 8 * 1024 * 1024;
const MAX_MARKERS = 100_000;
const STOP_OVERHEAD_BYTES = 600;

type EarlyStop = Extract<Fact, { kind: 'stop' }>;

/** What a shard of a host that stands alone remembers for longer than a topic's actor may live. */
export class LocalState {
  readonly runtime: Runtime;
  readonly journal: Journal | undefined;
  readonly endedStreams = new FairCache<Fence>(MAX_ENDED_STREAMS);
  readonly retired: RetiredTopics;
  /** Stops of streams that have not opened yet, by topic and id. */
  readonly #earlyStops = new FairCache<EarlyStop>(MAX_EARLY_STOP_BYTES, (key) =>
    this.journal?.forget('stop', key),
  );
  readonly #receipts = new FairCache<Stamp>(MAX_IDEMPOTENCY_KEYS, (key) =>
    this.journal?.forget('receipt', key),
  );
  readonly #markers = new FairCache<string>(MAX_MARKERS, (key) => this.journal?.forget('marker', key));
  readonly #idempotencyWindowMs: number;
  /** Nothing is known of messages up to this time. */
  readonly #unknownUntil: number;

  constructor(runtime: Runtime, idempotencyWindowMs: number, journal: Journal | undefined) {
    this.runtime = runtime;
    this.journal = journal;
    this.retired = new RetiredTopics(runtime.random);
    this.#idempotencyWindowMs = idempotencyWindowMs;
    this.#unknownUntil = journal?.unknownUntil ?? runtime.now() - 1;
    for (const fact of journal?.takeFacts() ?? []) this.#recall(fact);
  }

  /** See `TopicLink.mayHaveLost`. The name may be a wildcard. */
  mayHaveLost(name: string, since: number): boolean {
    return (since > 0 && since < this.#unknownUntil) || this.retired.mayHaveLost(name, since);
  }

  receipt(key: string, now: number): Stamp | undefined {
    const stamp = this.#receipts.get(key);
    return stamp && now - stamp.timestamp < this.#idempotencyWindowMs ? stamp : undefined;
  }

  keepReceipt(tenant: Tenant, key: string, value: Stamp): void {
    const windowMs = this.#idempotencyWindowMs;
    this.journal?.remember({ kind: 'receipt', key, tenant, value, expiresAt: value.timestamp + windowMs });
    this.#receipts.set(tenant, key, value);
    // Expired receipts would otherwise hold their memory until the cache is full.
    for (const [oldest, { timestamp }] of this.#receipts.entries()) {
      if (value.timestamp - timestamp < windowMs) break;
      this.#receipts.delete(oldest);
      this.journal?.forget('receipt', oldest);
    }
  }

  /** Moves a marker forward to `value`, if given, and returns where it stands. */
  marker(tenant: Tenant, key: string, value: string | undefined): string | undefined {
    const known = this.#markers.get(key);
    if (value === undefined || value <= (known ?? '')) return known;
    this.journal?.remember({ kind: 'marker', key, tenant, value });
    this.#markers.set(tenant, key, value);
    return value;
  }

  keepStop({ topic, sender, data }: Draft, streamId: string, now: number): void {
    const key = `${topic} ${streamId}`;
    const stop: EarlyStop = {
      kind: 'stop',
      key,
      tenant: sender,
      value: data.toString(),
      expiresAt: now + EARLY_STOP_MS,
    };
    this.journal?.remember(stop);
    this.#recall(stop);
  }

  takeStop(topic: string, id: string, now: number): Draft | undefined {
    const stop = this.#earlyStops.get(`${topic} ${id}`);
    if (stop === undefined) return undefined;
    this.#earlyStops.delete(stop.key);
    this.journal?.forget('stop', stop.key);
    if (stop.expiresAt! <= now) return undefined;
    const stream = { id, producer: '', cancelUnwatchedMs: 0 };
    return draftOf(topic, 'stream.cancelled', Buffer.from(stop.value), stop.tenant, { stream });
  }

  /** Retired topics are saved only now. After a crash, every earlier time is uncertain anyway. */
  async close(): Promise<void> {
    const { journal, retired } = this;
    if (journal === undefined) return;
    for (const [key, { timestamp, tenant }] of retired.named())
      journal.remember({ kind: 'retired', key, tenant, value: timestamp });
    await journal.close(Math.max(this.#unknownUntil, retired.latestSketched));
  }

  #recall(fact: Fact): void {
    switch (fact.kind) {
      case 'receipt':
        return this.#receipts.set(fact.tenant, fact.key, fact.value);
      case 'marker':
        return this.#markers.set(fact.tenant, fact.key, fact.value);
      case 'stop':
        return this.#earlyStops.set(fact.tenant, fact.key, fact, STOP_OVERHEAD_BYTES + fact.value.length);
      case 'retired':
        this.retired.add(fact.key, fact.value, fact.tenant);
        return this.journal!.forget(fact.kind, fact.key);
      default:
        return fact satisfies never;
    }
  }
}
