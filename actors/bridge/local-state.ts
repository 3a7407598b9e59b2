import { RetiredTopics } from '../../core/history/retired-topics.ts';
import { FairCache } from '../../core/limits/fair-cache.ts';
import type { Tenant } from '../../core/limits/shares.ts';
import type { Stamp } from '../../core/message-id.ts';
import { type Draft, draftOf } from '../../core/message.ts';
import { EARLY_STOP_MS, type Fence } from '../../core/streams/fence.ts';
import type { Runtime } from '../runtime.ts';
import type { Fact, Journal } from './journal.ts';

const MIB = 1024 * 1024;
/** The bytes of each kind on a shard. Whoever holds most gives way first. */
const BUDGETS = { receipt: 24 * MIB, marker: 40 * MIB, stop: 8 * MIB, ended: 12 * MIB };
/** Of each kind. It holds 10,000 ordinary entries, as a user may have in Redis. */
const USER_SHARE_BYTES = 4 * MIB;
/** What an entry takes besides its text. */
const ENTRY_BYTES = 300;

type EarlyStop = Extract<Fact, { kind: 'stop' }>;

/** What a shard of a host that stands alone remembers for longer than a topic's actor may live. */
export class LocalState {
  readonly runtime: Runtime;
  readonly journal: Journal | undefined;
  readonly retired: RetiredTopics;
  readonly #endedStreams = new FairCache<Fence>(BUDGETS.ended, undefined, USER_SHARE_BYTES);
  /** Stops of streams that have not opened yet, by topic and id. */
  readonly #earlyStops = this.#cacheOf<EarlyStop>('stop');
  readonly #receipts = this.#cacheOf<Stamp>('receipt');
  readonly #markers = this.#cacheOf<string>('marker');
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

  endedFence(key: string): Fence | undefined {
    return this.#endedStreams.get(key);
  }

  keepEnded(key: string, fence: Fence): void {
    this.#endedStreams.set(fence.owner, key, fence, sizeOf(key, fence.producer, ...fence.shutOut));
  }

  receipt(key: string, now: number): Stamp | undefined {
    const stamp = this.#receipts.get(key);
    return stamp && now - stamp.timestamp < this.#idempotencyWindowMs ? stamp : undefined;
  }

  keepReceipt(tenant: Tenant, key: string, value: Stamp): void {
    const windowMs = this.#idempotencyWindowMs;
    this.journal?.remember({ kind: 'receipt', key, tenant, value, expiresAt: value.timestamp + windowMs });
    this.#receipts.set(tenant, key, value, sizeOf(key));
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
    this.#markers.set(tenant, key, value, sizeOf(key));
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

  #cacheOf<Value>(kind: Fact['kind'] & keyof typeof BUDGETS): FairCache<Value> {
    return new FairCache(BUDGETS[kind], (key) => this.journal?.forget(kind, key), USER_SHARE_BYTES);
  }

  #recall(fact: Fact): void {
    switch (fact.kind) {
      case 'receipt':
        return this.#receipts.set(fact.tenant, fact.key, fact.value, sizeOf(fact.key));
      case 'marker':
        return this.#markers.set(fact.tenant, fact.key, fact.value, sizeOf(fact.key));
      case 'stop':
        return this.#earlyStops.set(fact.tenant, fact.key, fact, sizeOf(fact.key, fact.value));
      case 'retired':
        this.retired.add(fact.key, fact.value, fact.tenant);
        return this.journal!.forget(fact.kind, fact.key);
      default:
        return fact satisfies never;
    }
  }
}

function sizeOf(...texts: string[]): number {
  return texts.reduce((total, text) => total + Buffer.byteLength(text), ENTRY_BYTES);
}
