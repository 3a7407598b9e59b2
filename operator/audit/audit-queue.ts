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
  /** In order, and without those that are being written. */
  readonly #waiting = new Set<Claim<AuditRecord>>();
  readonly #shares: Shares<AuditRecord>;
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
    const sizeBytes = RECORD_BYTES + record.sizeBytes;
    this.#ledger.queued();
    while (this.#shares.total >= this.#maxBytes) {
      const displaced = this.#shares.displacedBy(tenant, sizeBytes, (claim) => this.#waiting.has(claim));
      this.#ledger.lost(1, 'the queue was full');
      if (displaced === undefined) return;
      this.#waiting.delete(displaced);
      this.#shares.release(displaced);
    }
    this.#waiting.add(this.#shares.claim(tenant, record, sizeBytes));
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
    while (this.#waiting.size > 0) {
      const batch = this.#takeBatch();
      await this.#write(batch.map(({ item }) => item));
      for (const claim of batch) this.#shares.release(claim);
    }
    this.#writing = undefined;
  }

  #takeBatch(): Claim<AuditRecord>[] {
    const batch: Claim<AuditRecord>[] = [];
    let sizeBytes = 0;
    for (const claim of this.#waiting) {
      sizeBytes += claim.item.sizeBytes;
      if (sizeBytes > this.#sink.maxBatchBytes && batch.length > 0) break;
      this.#waiting.delete(claim);
      batch.push(claim);
    }
    return batch;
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
