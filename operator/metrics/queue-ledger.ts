import type { Logger } from 'pino';
import type { Labels } from './catalog.ts';
import type { MetricRow, Series } from './metric-table.ts';

const LOG_INTERVAL_MS = 10_000;
const SUBJECTS = {
  webhook: { losses: 'Webhook events were lost', failure: 'A webhook failed' },
  audit: { losses: 'Audit records were lost', failure: 'The audit log could not be written' },
};

/** Accounts for all that enters an outgoing queue: it waits, is delivered, or is counted and logged as lost. */
export class QueueLedger {
  readonly #subject: (typeof SUBJECTS)[keyof typeof SUBJECTS];
  readonly #log: Logger;
  readonly #queued: Series;
  readonly #delivered: Series;
  readonly #lost: Series;
  readonly #failures: Series;
  /** Losses that wait for their line in the log, by reason. */
  readonly #unlogged = new Map<string, number>();
  #quiet: NodeJS.Timeout | undefined;
  #failureLoggedAt = -Infinity;

  constructor(kind: keyof typeof SUBJECTS, labels: Labels, row: MetricRow, log: Logger) {
    this.#subject = SUBJECTS[kind];
    this.#log = log.child(labels);
    this.#queued = row(`${kind}_queued`, labels);
    this.#delivered = row(`${kind}_events_total`, { ...labels, outcome: 'delivered' });
    this.#lost = row(`${kind}_events_total`, { ...labels, outcome: 'lost' });
    this.#failures = row(`${kind}_failures_total`, labels);
    this.lost(this.#queued.value, 'their shard died');
  }

  queued(): void {
    this.#queued.add();
  }

  delivered(count: number): void {
    this.#queued.add(-count);
    this.#delivered.add(count);
  }

  lost(count: number, reason: string): void {
    if (count === 0) return;
    this.#queued.add(-count);
    this.#lost.add(count);
    this.#unlogged.set(reason, (this.#unlogged.get(reason) ?? 0) + count);
    if (this.#quiet === undefined) this.#logLosses();
  }

  failed(reason: string): void {
    this.#failures.add();
    if (performance.now() - this.#failureLoggedAt < LOG_INTERVAL_MS) return;
    this.#failureLoggedAt = performance.now();
    this.#log.warn({ reason, queued: this.#queued.value }, this.#subject.failure);
  }

  /** Whatever still waits is lost. */
  close(): void {
    this.lost(this.#queued.value, 'the server stopped');
    this.#logLosses();
    clearTimeout(this.#quiet);
  }

  #logLosses(): void {
    clearTimeout(this.#quiet);
    this.#quiet =
      this.#unlogged.size > 0 ? setTimeout(() => this.#logLosses(), LOG_INTERVAL_MS).unref() : undefined;
    for (const [reason, count] of this.#unlogged) this.#log.error({ count, reason }, this.#subject.losses);
    this.#unlogged.clear();
  }
}
