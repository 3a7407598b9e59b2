/** Whoever is charged for something: an identity, written as the `sender` of its messages. */
export type Tenant = string;

/** Charged for what no one identity has caused. */
export const NOBODY: Tenant = '';

/** The part of a budget that one user may hold. */
export const USER_SHARE = 1 / 4;

/** So many holders of about the same size are compared to find the largest. Among more, it hardly matters. */
const MAX_COMPARED = 16;
const TOP_TIER = 33;

/** A service is the operator's own, and may use a whole budget. Only users have shares. */
export function isUser(tenant: Tenant): boolean {
  return tenant.startsWith('{"type":"user"');
}

/** The tenant, if it is a user. */
export function ifUser(tenant: Tenant): Tenant | undefined {
  return isUser(tenant) ? tenant : undefined;
}

/** One thing that a tenant holds. */
export interface Claim<Item> {
  readonly tenant: Tenant;
  readonly item: Item;
  readonly size: number;
}

interface Link<Item> extends Claim<Item> {
  size: number;
  /** Absent once the claim has been released. */
  account: Account<Item> | undefined;
  older: Link<Item> | undefined;
  newer: Link<Item> | undefined;
}

interface Account<Item> {
  readonly tenant: Tenant;
  held: number;
  tier: number;
  oldest: Link<Item> | undefined;
  newest: Link<Item> | undefined;
}

/**
 * Who holds how much of one budget, and with what. Its owner asks `allows` before a tenant grows, and when
 * the budget is spent takes from the `largest`. No step takes longer for more tenants or more claims.
 */
export class Shares<Item = undefined> {
  /** The most that one user may hold. */
  readonly userShare: number;
  total = 0;
  readonly #accounts = new Map<Tenant, Account<Item>>();
  /** The accounts by the power of two that they hold. */
  readonly #tiers: (Set<Account<Item>> | undefined)[] = [];

  constructor(userShare = Infinity) {
    this.userShare = userShare;
  }

  heldBy(tenant: Tenant): number {
    return this.#accounts.get(tenant)?.held ?? 0;
  }

  /** Whether the tenant would be within its share with so much more. */
  allows(tenant: Tenant, more = 0): boolean {
    return this.heldBy(tenant) + more <= this.userShare || !isUser(tenant);
  }

  claim(tenant: Tenant, item: Item, size: number): Claim<Item> {
    let account = this.#accounts.get(tenant);
    if (account === undefined) {
      account = { tenant, held: 0, tier: 0, oldest: undefined, newest: undefined };
      this.#accounts.set(tenant, account);
    }
    const link: Link<Item> = { tenant, item, size: 0, account, older: undefined, newer: undefined };
    append(account, link);
    this.resize(link, size);
    return link;
  }

  /** Does nothing to a claim that has been released. */
  resize(claim: Claim<Item>, size: number): void {
    const link = claim as Link<Item>;
    const { account } = link;
    if (account === undefined) return;
    this.total += size - link.size;
    account.held += size - link.size;
    link.size = size;
    const tier = account.held < 2 ** 32 ? 32 - Math.clz32(account.held) : TOP_TIER;
    if (tier === account.tier) return;
    this.#tiers[account.tier]?.delete(account);
    if (tier > 0) (this.#tiers[tier] ??= new Set()).add(account);
    account.tier = tier;
  }

  release(claim: Claim<Item> | undefined): void {
    const link = claim as Link<Item> | undefined;
    const account = link?.account;
    if (link === undefined || account === undefined) return;
    this.resize(link, 0);
    detach(account, link);
    link.account = undefined;
    if (account.oldest === undefined) this.#accounts.delete(account.tenant);
  }

  /** Makes the claim its tenant's newest. */
  touch(claim: Claim<Item>): void {
    const link = claim as Link<Item>;
    if (link.account === undefined || link.newer === undefined) return;
    detach(link.account, link);
    append(link.account, link);
  }

  oldestOf(tenant: Tenant): Claim<Item> | undefined {
    return this.#accounts.get(tenant)?.oldest;
  }

  /** What to forget next, now that a tenant has grown: its own oldest past its share, and past `max` the largest holder's. */
  nextToForget(grown: Tenant, max: number): Claim<Item> | undefined {
    if (!this.allows(grown)) return this.oldestOf(grown);
    return this.total > max ? this.oldestOf(this.largest()!) : undefined;
  }

  /** The largest of a tenant's older claims. */
  largestOf(tenant: Tenant, sizeOf = ({ size }: Claim<Item>) => size): Claim<Item> | undefined {
    let largest = this.#accounts.get(tenant)?.oldest;
    for (let link = largest, left = MAX_COMPARED ** 2; link && left > 0; link = link.newer, left--)
      if (sizeOf(link) > sizeOf(largest!)) largest = link;
    return largest;
  }

  /** The tenant that holds most. */
  largest(among?: (tenant: Tenant) => boolean): Tenant | undefined {
    let largest: Account<Item> | undefined;
    for (let tier = this.#tiers.length - 1; tier > 0 && largest === undefined; tier--) {
      let left = MAX_COMPARED;
      for (const account of this.#tiers[tier] ?? []) {
        if (among?.(account.tenant) === false) continue;
        if (account.held > (largest?.held ?? 0)) largest = account;
        if (--left === 0) break;
      }
    }
    return largest?.tenant;
  }

  /**
   * What a full queue drops for a tenant's new item: the newest claim of the largest holder, if that holds more
   * than the tenant would. Holders whose newest claim is not `droppable` are passed over.
   */
  displacedBy(
    tenant: Tenant,
    size: number,
    droppable?: (claim: Claim<Item>) => boolean,
  ): Claim<Item> | undefined {
    const newestOf = (holder: Tenant): Claim<Item> => this.#accounts.get(holder)!.newest!;
    const largest = this.largest(droppable && ((holder) => droppable(newestOf(holder))));
    return largest !== undefined && this.heldBy(largest) > this.heldBy(tenant) + size
      ? newestOf(largest)
      : undefined;
  }

  /** The tenants that hold at least so much, and the next largest up to `count`, with what they hold. */
  holders(least: number, count = 0): [Tenant, number][] {
    const found: [Tenant, number][] = [];
    for (let tier = this.#tiers.length - 1; tier > 0; tier--) {
      const mayHoldEnough = tier === TOP_TIER || 2 ** tier > least;
      for (const { tenant, held } of this.#tiers[tier] ?? []) {
        if (held >= least || found.length < count) found.push([tenant, held]);
        else if (!mayHoldEnough) return found;
      }
    }
    return found;
  }
}

function append<Item>(account: Account<Item>, link: Link<Item>): void {
  link.older = account.newest;
  if (account.newest) account.newest.newer = link;
  else account.oldest = link;
  account.newest = link;
}

function detach<Item>(account: Account<Item>, link: Link<Item>): void {
  if (link.older) link.older.newer = link.newer;
  else account.oldest = link.newer;
  if (link.newer) link.newer.older = link.older;
  else account.newest = link.older;
  link.older = link.newer = undefined;
}
