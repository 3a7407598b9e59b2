import { setImmediate as nextTurn } from 'node:timers/promises';
import pLimit from 'p-limit';
import type { Bulletin } from '../../actors/bridge/bridge.ts';
import type { Pipe } from '../../actors/publishing/producers.ts';
import { requireAccess } from '../../actors/readable-topics.ts';
import type { Rule } from '../../core/access/rules.ts';
import { RingcastError } from '../../core/errors.ts';
import type { Tenant } from '../../core/limits/shares.ts';
import { senderOf } from '../../core/message.ts';
import type { Policy } from '../../auth/policy.ts';
import { type Context, refusalOf } from '../../transports/context.ts';
import type { MetricRow } from '../metrics/metric-table.ts';
import { bulletinOf, type Order, postEverywhere } from './orders.ts';

/** So many identities are asked about at a time, so that neither delivery nor AUTHZ_URL is swamped. */
const RECHECKS_AT_ONCE = 64;

type Recheck = () => Promise<void>;
type UseRules = Extract<Order, { order: 'useRules' }>;

export interface ReloaderOptions {
  readonly policy: Policy;
  readonly row: MetricRow;
  /** A Unix time by which the rules that the shard starts with were not yet read. */
  readonly startedAt: number;
  /** Reads the host's rules, or throws an error that says what is wrong with them. */
  read(): readonly Rule[];
  /** Leaves a bulletin for this shard's replacement. */
  keep(bulletin: Bulletin): void;
}

/** Changes one shard's rules while it serves. */
export class RulesReloader {
  readonly #context: Context;
  readonly #options: ReloaderOptions;
  #readAt = 0;
  /** When the file was last read, or tried, as a Unix time. */
  #triedAt: number;
  #rechecked = Promise.resolve();

  constructor(context: Context, options: ReloaderOptions) {
    this.#context = context;
    this.#options = options;
    this.#triedAt = options.startedAt;
  }

  /** Gives this host's shards one reading of its file, and has other hosts read theirs. Resolves to the rules. */
  async reload(): Promise<readonly Rule[]> {
    const order = this.#read();
    if (order instanceof RingcastError) throw order;
    await postEverywhere(this.#context.shard, order, { order: 'reloadRules' }, this.#triedAt);
    return order.rules;
  }

  /**
   * Another host has reloaded. Each shard reads for itself, so that none depends on another's being alive.
   * Resolves to what is wrong with the file, if anything. An order from before the last reading has been met.
   */
  async follow(orderedAt = Infinity): Promise<string | undefined> {
    if (orderedAt <= this.#triedAt) return undefined;
    const order = this.#read();
    if (order instanceof RingcastError) return order.message;
    await this.apply(order);
    return undefined;
  }

  /** Resolves once nobody on this shard reads or pipes what these rules, or newer ones, forbid. */
  apply(order: UseRules): Promise<void> {
    // A replacement hears from its peers and from the primary, in either order.
    if (order.readAt <= this.#readAt) return this.#rechecked;
    this.#readAt = order.readAt;
    const ageMs = (Number(process.hrtime.bigint()) - order.readAt) / 1e6;
    this.#triedAt = Math.max(this.#triedAt, Math.ceil(Date.now() - ageMs));
    this.#options.policy.setRules(order.rules);
    this.#options.keep(bulletinOf(order));
    return (this.#rechecked = this.#recheck(order.readAt));
  }

  #read(): UseRules | RingcastError {
    const { read, row } = this.#options;
    this.#triedAt = Date.now();
    try {
      const readAt = Number(process.hrtime.bigint());
      const rules = read();
      row('rules_reloads_total', { outcome: 'loaded' }).add();
      return { order: 'useRules', rules, readAt };
    } catch (error) {
      const reason = (error as Error).message;
      row('rules_reloads_total', { outcome: 'failed' }).add();
      this.#context.log.error({ reason }, 'The rules were not reloaded, and the old ones stay');
      return new RingcastError('invalid_request', `The old rules stay. ${reason}`);
    }
  }

  /** One identity's connections go one by one, so whoever is slow to decide on holds up nobody else's. */
  async #recheck(readAt: number): Promise<void> {
    await nextTurn();
    const { connections, producers } = this.#context.shard;
    const byTenant = new Map<Tenant, Recheck[]>();
    const add = (tenant: Tenant, recheck: Recheck): unknown =>
      byTenant.get(tenant)?.push(recheck) ?? byTenant.set(tenant, [recheck]);
    // The rules do not bind a service.
    for (const pipe of producers.pipes())
      if (pipe.identity.kind === 'user') add(senderOf(pipe.identity), () => this.#recheckPipe(pipe));
    for (const connection of connections.all())
      add(connection.tenant, () =>
        connection.subscriptions.recheck().catch((thrown) => connection.failed(thrown)),
      );
    const inTurn = pLimit(RECHECKS_AT_ONCE);
    const recheckAll = async (rechecks: Recheck[]): Promise<void> => {
      for (const [index, recheck] of rechecks.entries()) {
        if (index % RECHECKS_AT_ONCE === 0) await nextTurn();
        if (readAt !== this.#readAt) return;
        await recheck();
      }
    };
    await Promise.all([...byTenant.values()].map((rechecks) => inTurn(recheckAll, rechecks)));
    if (readAt !== this.#readAt) await this.#rechecked;
  }

  #recheckPipe(pipe: Pipe): Promise<void> {
    return requireAccess(this.#context.shard, pipe.identity, 'publish', pipe.topic).catch((thrown) => {
      const { code, message } = refusalOf(this.#context, thrown);
      pipe.write({ type: 'stream.error', code, message });
    });
  }
}
