import { setImmediate as nextTurn } from 'node:timers/promises';
import { type Claim, Shares, type Tenant, USER_SHARE } from '../../core/limits/shares.ts';
import { Backoff } from '../backoff.ts';
import type { QueueLedger } from '../metrics/queue-ledger.ts';

const MAX_WAIT_MS = 5000;
const STOP_GRACE_MS = 3000;
/** What a record costs besides its line. */
const RECORD_BYTES = 100;

export interface AuditRecord {
  /** Records with one key stay in order. */
  readonly key: string;
  /** JSON, with no line end. */
  readonly line: string;
  readonly sizeBytes: number;
}

export interface AuditSink {
  readonly maxBatchBytes: number;
  /** Rejects with an error that is safe to log. The same records then come again. */
  write(records: readonly AuditRecord[]): Promise<void>;
  close?(): Promise<void>;
}

/** Stands between a shard and one sink, so that a slow or broken sink never holds up a client. */
export class AuditQueue {
  readonly #sink: AuditSink;
  readonly #maxBytes: number;
  readonly #ledger: QueueLedger;
  readonly #backoff = new Backoff(MAX_WAIT_MS);
  readonly #batches: { records: AuditRecord[]; claims: Claim<undefined>[]; sizeBytes: number }[] = [];
  readonly #shares: Shares;
  #writing: Promise<void> | undefined;

  constructor(sink: AuditSink, maxBytes: number, ledger: QueueLedger) {
    this.#sink = sink;
    this.#maxBytes = maxBytes;
    this.#ledger = ledger;
    this.#shares = new Shares(maxBytes * USER_SHARE);
  }

  /** Whether a user may do more that must be recorded. Dropping its records instead would let it hide. */
  allows(tenant: Tenant): boolean {
    return this.#shares.allows(tenant);
  }

  add(tenant: Tenant, record: AuditRecord): void {
    this.#ledger.queued();
    if (this.#shares.total >= this.#maxBytes) return this.#ledger.lost(1, 'the queue was full');
    let batch = this.#batches.at(-1);
    if (batch === undefined || batch.sizeBytes + record.sizeBytes > this.#sink.maxBatchBytes)
      this.#batches.push((batch = { records: [], claims: [], sizeBytes: 0 }));
    batch.records.push(record);
    batch.claims.push(this.#shares.claim(tenant, undefined, RECORD_BYTES + record.sizeBytes));
    batch.sizeBytes += record.sizeBytes;
    this.#writing ??= this.#writeAll();
  }

  async close(): Promise<void> {
    await this.#backoff.stop(Promise.resolve(this.#writing), STOP_GRACE_MS);
    this.#ledger.close();
    await this.#sink.close?.();
  }

  async #writeAll(): Promise<void> {
    // All that one turn of the loop records goes in one write.
    await nextTurn();
    for (let batch = this.#batches.shift(); batch !== undefined; batch = this.#batches.shift()) {
      await this.#write(batch.records);
      for (const claim of batch.claims) this.#shares.release(claim);
    }
    this.#writing = undefined;
  }

  async #write(records: readonly AuditRecord[]): Promise<void> {
    for (let failures = 1; !this.#backoff.isOver; failures++) {
      const failure = await this.#sink.write(records).catch((error: Error) => error);
      if (this.#backoff.isOver) return;
      if (!failure) return this.#ledger.delivered(records.length);
      this.#ledger.failed(failure.message);
      await this.#backoff.sleep(this.#backoff.waitAfter(failures));
    }
  }
}
