import type { Shares, Tenant } from './shares.ts';

/** A shard reports at least so many of its largest holders. */
const REPORTED_HOLDERS = 16;
/** So many of the leaders are compared anew, since what they hold here changes between two reports. */
const COMPARED_LEADERS = 4;

/** What one shard tells the others of a ledger. */
export interface Holdings {
  readonly total: number;
  readonly holders: readonly [Tenant, number][];
}

/** A ledger for the whole host: this shard's own, and what the others have reported of theirs. */
export class HostShares {
  readonly #here: Shares<unknown>;
  readonly #notable: number;
  readonly #elsewhere = new Map<number, { total: number; held: Map<Tenant, number> }>();
  #reported: Holdings | undefined = { total: 0, holders: [] };
  /** The tenants in any shard's report, largest first. Absent once that may have changed. */
  #ranking: Tenant[] | undefined;

  /** Whoever holds a `notable` amount is reported, and a change of that much is reported at once. */
  constructor(here: Shares<unknown>, notable: number) {
    this.#here = here;
    this.#notable = notable;
  }

  get total(): number {
    let { total } = this.#here;
    for (const other of this.#elsewhere.values()) total += other.total;
    return total;
  }

  get hasUrgentNews(): boolean {
    return Math.abs(this.#here.total - (this.#reported?.total ?? Infinity)) >= this.#notable;
  }

  heldBy(tenant: Tenant): number {
    return this.#here.heldBy(tenant) + this.heldElsewhereBy(tenant);
  }

  heldElsewhereBy(tenant: Tenant): number {
    let total = 0;
    for (const { held } of this.#elsewhere.values()) total += held.get(tenant) ?? 0;
    return total;
  }

  largest(among?: (tenant: Tenant) => boolean): Tenant | undefined {
    let largest = this.#here.largest(among);
    let left = COMPARED_LEADERS;
    for (const tenant of (this.#ranking ??= this.#rank())) {
      if (among?.(tenant) === false) continue;
      if (this.heldBy(tenant) > (largest === undefined ? 0 : this.heldBy(largest))) largest = tenant;
      if (--left === 0) break;
    }
    return largest;
  }

  /** The other shard on which a tenant holds most, if it holds anything on one. */
  shardOf(tenant: Tenant): number | undefined {
    let [found, most] = [undefined as number | undefined, 0];
    for (const [shard, { held }] of this.#elsewhere)
      if ((held.get(tenant) ?? 0) > most) [found, most] = [shard, held.get(tenant)!];
    return found;
  }

  /** Counts on another shard to take so much from a tenant, ahead of its next report. */
  deduct(shard: number, tenant: Tenant, size: number): void {
    const other = this.#elsewhere.get(shard)!;
    other.held.set(tenant, other.held.get(tenant)! - size);
    other.total -= size;
    this.#ranking = undefined;
  }

  /** What the other shards should be told, if it has changed. */
  report(): Holdings | undefined {
    const holdings = {
      total: this.#here.total,
      holders: this.#here.holders(this.#notable, REPORTED_HOLDERS),
    };
    if (JSON.stringify(holdings) === JSON.stringify(this.#reported)) return undefined;
    this.#ranking = undefined;
    return (this.#reported = holdings);
  }

  hear(shard: number, { total, holders }: Holdings): void {
    this.#elsewhere.set(shard, { total, held: new Map(holders) });
    this.#ranking = undefined;
  }

  /** Its successor holds nothing, and has heard nothing. */
  shardLost(shard: number): void {
    this.#elsewhere.delete(shard);
    this.#ranking = this.#reported = undefined;
  }

  #rank(): Tenant[] {
    const totals = new Map<Tenant, number>();
    for (const { held } of this.#elsewhere.values())
      for (const [tenant, size] of held)
        totals.set(tenant, (totals.get(tenant) ?? this.#here.heldBy(tenant)) + size);
    return [...totals].sort(([, one], [, other]) => other - one).map(([tenant]) => tenant);
  }
}
