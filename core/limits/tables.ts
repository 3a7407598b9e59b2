import { type Claim, Shares, type Tenant, USER_SHARE } from './shares.ts';

/** Heap for an entry's claim, its place in a map, and a small object as its value. */
const ENTRY_BYTES = 300;

interface Slot<Value = unknown> {
  readonly table: Table<Value>;
  readonly key: string;
  readonly value: Value;
}

/** The memory of a shard's tables. Nobody is refused or closed for it: entries are forgotten instead. */
export class TableBudget {
  readonly shares: Shares<Slot>;
  readonly #maxBytes: number;

  constructor(maxBytes: number) {
    this.#maxBytes = maxBytes;
    this.shares = new Shares(maxBytes * USER_SHARE);
  }

  /** A user past its share loses what it has used least recently, and past the budget the largest holder does. */
  enforce(grown: Tenant): void {
    for (let claim; (claim = this.shares.nextToForget(grown, this.#maxBytes));)
      claim.item.table.delete(claim.item.key);
  }
}

/** All that one reader remembers of the messages that it has had. */
export class Tables {
  readonly budget: TableBudget;
  readonly reader: Tenant;
  /** The tables that have entries. Absent once the reader has gone. */
  filled: Set<Table<unknown>> | undefined = new Set();

  constructor(budget: TableBudget, reader: Tenant) {
    this.budget = budget;
    this.reader = reader;
  }

  close(): void {
    for (const table of this.filled ?? []) table.clear();
    this.filled = undefined;
  }
}

/** A map that may forget any entry. */
export class Table<Value> {
  readonly #tables: Tables;
  /** In the order in which they were set. */
  #claims: Map<string, Claim<Slot>> | undefined;

  constructor(tables: Tables) {
    this.#tables = tables;
  }

  get size(): number {
    return this.#claims?.size ?? 0;
  }

  get(key: string): Value | undefined {
    const claim = this.#claims?.get(key);
    if (claim) this.#tables.budget.shares.touch(claim);
    return claim?.item.value as Value | undefined;
  }

  /** `payer` is the user that published what is remembered, if one did, so that it cannot crowd out the reader's own. */
  set(key: string, value: Value, valueBytes: number, payer = this.#tables.reader): void {
    const { budget, filled } = this.#tables;
    if (filled === undefined) return;
    this.delete(key);
    const sizeBytes = ENTRY_BYTES + key.length * 2 + valueBytes;
    (this.#claims ??= new Map()).set(key, budget.shares.claim(payer, { table: this, key, value }, sizeBytes));
    filled.add(this);
    budget.enforce(payer);
  }

  delete(key: string): void {
    this.#tables.budget.shares.release(this.#claims?.get(key));
    if (this.#claims?.delete(key) && this.#claims.size === 0) this.#tables.filled?.delete(this);
  }

  clear(): void {
    for (const key of this.#claims?.keys() ?? []) this.delete(key);
  }

  /** The earliest set come first. Entries may be deleted meanwhile. */
  *entries(): Generator<[key: string, value: Value]> {
    for (const [key, { item }] of this.#claims ?? []) yield [key, item.value as Value];
  }
}
