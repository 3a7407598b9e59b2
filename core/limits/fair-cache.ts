import { type Claim, Shares, type Tenant } from './shares.ts';

interface Slot<Value> {
  readonly key: string;
  readonly value: Value;
}

/** A bounded map. A user past its share, or when it is full whoever holds most, loses what it has used least recently. */
export class FairCache<Value> {
  readonly #maxSize: number;
  readonly #evicted: ((key: string, value: Value) => void) | undefined;
  readonly #shares: Shares<Slot<Value>>;
  /** In the order in which they were set. */
  readonly #claims = new Map<string, Claim<Slot<Value>>>();

  /** `evicted` hears of each entry that goes for lack of room. */
  constructor(maxSize: number, evicted?: (key: string, value: Value) => void, userShare = Infinity) {
    this.#shares = new Shares(userShare);
    this.#maxSize = maxSize;
    this.#evicted = evicted;
  }

  get count(): number {
    return this.#claims.size;
  }

  get(key: string): Value | undefined {
    const claim = this.#claims.get(key);
    if (claim) this.#shares.touch(claim);
    return claim?.item.value;
  }

  set(tenant: Tenant, key: string, value: Value, size = 1): void {
    const shares = this.#shares;
    this.delete(key);
    this.#claims.set(key, shares.claim(tenant, { key, value }, size));
    for (let claim; (claim = shares.nextToForget(tenant, this.#maxSize));) {
      const { item } = claim;
      this.delete(item.key);
      this.#evicted?.(item.key, item.value);
    }
  }

  delete(key: string): void {
    this.#shares.release(this.#claims.get(key));
    this.#claims.delete(key);
  }

  /** The earliest set come first. Entries may be deleted meanwhile. */
  *entries(): Generator<[key: string, value: Value, tenant: Tenant]> {
    for (const { item, tenant } of this.#claims.values()) yield [item.key, item.value, tenant];
  }
}
