import { addCount } from '../core/counts.ts';
import { RingcastError } from '../core/errors.ts';
import type { Bridge } from './bridge/bridge.ts';
import type { Mailbox } from './mailbox.ts';
import { promised } from './reply.ts';

interface QuotasDeps {
  readonly mailbox: Mailbox;
  readonly bridge: Pick<Bridge, 'shareConnections' | 'connectionsElsewhere'>;
}

/** Counts connections per user and organization. One shard keeps each key's count, which makes it exact. */
export class Quotas {
  readonly #deps: QuotasDeps;
  /** For the keys that this shard is home to: the count by the shard that holds the connections. */
  readonly #counts = new Map<string, Map<number, number>>();
  /** What this shard's connections hold, to tell again to the successor of a key's home. */
  readonly #held = new Map<string, number>();

  constructor(deps: QuotasDeps) {
    this.#deps = deps;
  }

  claim(key: string, limit: number): Promise<boolean> {
    const { mailbox } = this.#deps;
    return promised((done) =>
      mailbox.request(mailbox.homeOf(key), { ask: 'admit', key, limit }, (admitted) => {
        if (!(admitted instanceof RingcastError) && admitted) addCount(this.#held, key, 1);
        done(admitted);
      }),
    );
  }

  force(key: string): void {
    this.#change(key, 1);
  }

  release(key: string): void {
    this.#change(key, -1);
  }

  async admit(from: number, key: string, limit: number, isStale: () => boolean): Promise<boolean> {
    const elsewhere = await this.#deps.bridge.connectionsElsewhere(key);
    if (isStale() || this.#total(key) + elsewhere >= limit) return false;
    this.count(from, key, 1);
    return true;
  }

  count(from: number, key: string, change: number): void {
    const byShard = this.#counts.get(key) ?? new Map<number, number>();
    addCount(byShard, from, change);
    if (byShard.size > 0) this.#counts.set(key, byShard);
    else this.#counts.delete(key);
    this.#deps.bridge.shareConnections(key, this.#total(key));
  }

  shardReplaced(shard: number): void {
    const { mailbox } = this.#deps;
    for (const [key, byShard] of this.#counts)
      if (byShard.has(shard)) this.count(shard, key, -byShard.get(shard)!);
    for (const [key, change] of this.#held)
      if (mailbox.homeOf(key) === shard) mailbox.send(shard, { kind: 'count', key, change });
  }

  #change(key: string, change: number): void {
    const { mailbox } = this.#deps;
    addCount(this.#held, key, change);
    mailbox.send(mailbox.homeOf(key), { kind: 'count', key, change });
  }

  #total(key: string): number {
    let total = 0;
    for (const count of this.#counts.get(key)?.values() ?? []) total += count;
    return total;
  }
}
