import type { Claim, Tenant } from '../../core/limits/shares.ts';
import type { HistoryBudget } from './history-budget.ts';
import { ACTOR_BYTES, type TopicActor } from './topic-actor.ts';
import type { TopicShares } from './topic-shares.ts';

/** Idle topics may take this part of the budget on top, or a host with full history would keep none at all. */
const IDLE_RESERVE = 1 / 16;
/** So far may history pass its budget while a shard waits for others to take from the largest holder. */
const PATIENCE = 1 / 16;

interface EvictionDeps {
  readonly budget: HistoryBudget;
  readonly shares: TopicShares<TopicActor>;
  /** Drops half of what a topic may drop, and retires it if that leaves nothing. Returns whether it has. */
  shed(actor: TopicActor): boolean;
}

/** Decides what goes when the host's topics hold too much: what is empty, and then the largest holder's oldest. */
export class Eviction {
  readonly #deps: EvictionDeps;
  /** Where each tenant's present run of visits that freed nothing began. */
  readonly #fruitlessFrom = new Map<Tenant, Claim<TopicActor>>();
  /** Those whose topics all have nothing to drop, as with open streams. */
  readonly #exhausted = new Set<Tenant>();

  constructor(deps: EvictionDeps) {
    this.#deps = deps;
  }

  /** Holds a user to its share of idle topics. Beyond it they leave no trace on other hosts either. */
  trimIdle(tenant: Tenant, maxVisits: number): void {
    const { idle } = this.#deps.shares;
    for (let left = maxVisits; left > 0 && !idle.allows(tenant); left--) {
      const actor = this.#evictIdle(tenant);
      actor?.link.discard?.();
    }
  }

  relieve(maxVisits: number): void {
    const { budget, shares } = this.#deps;
    for (let left = maxVisits; left > 0 && this.#hasSurplusIdle; left--)
      this.#evictIdle(shares.idle.largest()!);
    for (let left = maxVisits; left > 0 && budget.overrun > 0; left--) {
      const tenant = this.#nextToGiveWay();
      if (tenant === undefined) return;
      this.#visit(shares.history.oldestOf(tenant)!);
    }
  }

  /** What could not be dropped before may be by now. */
  tick(maxVisits: number): void {
    const { idle } = this.#deps.shares;
    this.#fruitlessFrom.clear();
    this.#exhausted.clear();
    for (const [tenant] of idle.holders(idle.userShare)) this.trimIdle(tenant, maxVisits);
    this.relieve(maxVisits);
  }

  readonly #hasHistory = (tenant: Tenant): boolean => !this.#exhausted.has(tenant);

  /** Every shard comes to the same largest holder, and takes from it if that is this shard's business. */
  #nextToGiveWay(): Tenant | undefined {
    const { budget, shares } = this.#deps;
    const { history, hostHistory } = shares;
    const largest = hostHistory.largest(this.#hasHistory);
    if (largest === undefined) return undefined;
    const hereBytes = history.heldBy(largest);
    if (!budget.isExceeded)
      return hereBytes * budget.shardCount >= hostHistory.heldBy(largest) ? largest : undefined;
    if (hereBytes > 0) return largest;
    return budget.overrun > PATIENCE ? history.largest(this.#hasHistory) : undefined;
  }

  get #hasSurplusIdle(): boolean {
    const { budget, shares } = this.#deps;
    const idleBytes = shares.idle.total * ACTOR_BYTES;
    return idleBytes > budget.shardBytes * IDLE_RESERVE && budget.isExceededWith(idleBytes);
  }

  /** Returns the topic, if it could be retired. */
  #evictIdle(tenant: Tenant): TopicActor | undefined {
    const { idle } = this.#deps.shares;
    const claim = idle.oldestOf(tenant)!;
    idle.touch(claim);
    return this.#deps.shed(claim.item) ? claim.item : undefined;
  }

  /** Goes round a tenant's topics, oldest first, and spares once each that was used since the last round. */
  #visit(claim: Claim<TopicActor>): void {
    const { tenant, item: actor } = claim;
    const entryCount = actor.history?.entryCount;
    const wasUsed = actor.recentlyUsed;
    actor.recentlyUsed = false;
    this.#deps.shares.history.touch(claim);
    if (wasUsed || this.#deps.shed(actor) || actor.history?.entryCount !== entryCount)
      this.#fruitlessFrom.delete(tenant);
    else if (this.#fruitlessFrom.get(tenant) === claim) this.#exhausted.add(tenant);
    else if (!this.#fruitlessFrom.has(tenant)) this.#fruitlessFrom.set(tenant, claim);
  }
}
