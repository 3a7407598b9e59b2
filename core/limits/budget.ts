import { type Claim, Shares, type Tenant } from './shares.ts';

/** So little is not worth a claim, and most never hold more. A user may have some thousands of holders. */
const UNCOUNTED_BYTES = 2 * 1024;

/** Something that can be made to let go of its bytes, such as a connection. */
export interface Holder {
  /** `share` if its user holds too much, and `host` if all together do. */
  giveWay(limit: 'share' | 'host'): void;
}

/** Bytes that wait on a client. Past a user's share that user gives way, and past the budget the largest holder. */
export class Budget {
  readonly #maxBytes: number;
  readonly #shares: Shares<Holder>;

  constructor(maxBytes: number, userShareBytes: number) {
    this.#maxBytes = maxBytes;
    this.#shares = new Shares(userShareBytes);
  }

  /** Whether a user would be within its share with one more holder of this size. */
  allows(tenant: Tenant, sizeBytes: number): boolean {
    return sizeBytes <= UNCOUNTED_BYTES || this.#shares.allows(tenant, sizeBytes);
  }

  /** Notes what a holder holds now, and returns the claim to pass next time. Call `enforce` if it has grown. */
  hold(tenant: Tenant, holder: Holder, sizeBytes: number, claim?: Claim<Holder>): Claim<Holder> | undefined {
    if (sizeBytes <= UNCOUNTED_BYTES) return void this.#shares.release(claim);
    if (claim === undefined) return this.#shares.claim(tenant, holder, sizeBytes);
    this.#shares.resize(claim, sizeBytes);
    return claim;
  }

  release(claim: Claim<Holder> | undefined): void {
    this.#shares.release(claim);
  }

  /** A holder that is alone may pass the budget, or else what is allowed of one client could never be served. */
  enforce(grown: Claim<Holder> | undefined): void {
    const shares = this.#shares;
    while (grown !== undefined) {
      const isOverShare = !shares.allows(grown.tenant);
      if (!isOverShare && shares.total <= this.#maxBytes) return;
      const claim = shares.largestOf(isOverShare ? grown.tenant : shares.largest()!)!;
      if (claim.size === shares.total) return;
      shares.release(claim);
      claim.item.giveWay(isOverShare ? 'share' : 'host');
    }
  }
}
