import { join } from 'node:path';
import { disconnect } from '../../operator/admin/disconnect.ts';
import { orderOf } from '../../operator/admin/orders.ts';
import { RevocationFile } from '../../operator/admin/revocation-file.ts';
import { Revoker } from '../../operator/admin/revoker.ts';
import { adminRoutes, type Recorder } from '../../operator/admin/routes.ts';
import { RulesReloader } from '../../operator/admin/rules-reloader.ts';
import type { Policy } from '../../auth/policy.ts';
import type { Context } from '../../transports/context.ts';
import type { Route } from '../../transports/http/route.ts';
import { instrument } from '../../operator/metrics/instruments.ts';
import { type MetricRow, MetricTable } from '../../operator/metrics/metric-table.ts';
import { metricsRoute } from '../../operator/metrics/route.ts';
import { warnOfMistakes } from '../../operator/setup-warnings.ts';
import { rulesOf } from '../host-config.ts';
import { blame, checkAdminSettings } from '../settings/admin.ts';
import type { ShardSetup } from './control.ts';
import { startAudit, startWebhooks } from './reporting.ts';

export interface Admin {
  readonly routes: readonly Route[];
  readonly revoker: Pick<Revoker, 'check' | 'revocationOf'>;
  close(): Promise<void>;
}

/** Starts what an operator watches and steers a shard with: the admin API, metrics, webhooks and the audit log. */
export async function startAdmin(context: Context, policy: Policy, setup: ShardSetup): Promise<Admin> {
  const { settings, mode } = setup.config;
  checkAdminSettings(settings);
  const table = new MetricTable(setup.metrics);
  const row = table.row(setup.index);
  row('shard_restarts_total').set(setup.restarts);
  const webhooks = startWebhooks(context, settings, row);
  const audit = await startAudit(context, settings, row);
  const revoker = await startRevoker(context, setup, row).catch(blame('REVOCATIONS_FILE'));
  const reloader = createReloader(context, policy, setup, row);
  obeyOrders(context, revoker, reloader);

  const sample = instrument(context, row);
  warnOfMistakes(context.shard.observer, context.log);

  const record: Recorder = (action, admin, details) => {
    context.log.info({ action, admin: admin.id, ...details }, 'An administrator made a request');
    audit?.record(action, admin, details);
  };
  const access = { isPublic: settings.metricsPublic ?? mode === 'development', token: settings.metricsToken };
  return {
    routes: [...adminRoutes(revoker, reloader, record), metricsRoute(table, sample, access)],
    revoker,
    async close() {
      revoker.close();
      await Promise.all([webhooks?.close(), audit?.close()]);
    },
  };
}

async function startRevoker(
  context: Context,
  { config, index, restarts, keep }: ShardSetup,
  row: MetricRow,
): Promise<Revoker> {
  const { revocationTtl, dataDir, redisUrl } = config.settings;
  const { revocationsFile = dataDir && join(dataDir, 'revocations.jsonl') } = config.settings;
  const revoker = new Revoker(context, {
    ttlMs: revocationTtl,
    file: revocationsFile === undefined ? undefined : new RevocationFile(revocationsFile),
    isDurable: revocationsFile !== undefined || redisUrl !== undefined,
    gauge: row('revocations'),
    keep,
  });
  await revoker.load();
  // No shard gets a socket until all have started, so nobody appends meanwhile.
  if (index === 0 && restarts === 0) await revoker.compact();
  context.shard.observer.connecting = (identity) => revoker.check(identity);
  return revoker;
}

function createReloader(
  context: Context,
  policy: Policy,
  { config, keep, restarts }: ShardSetup,
  row: MetricRow,
): RulesReloader {
  const read = () => {
    if (config.settings.rulesFile === undefined) throw new Error('RULES_FILE is not set');
    return rulesOf(config.settings);
  };
  // A replacement is given the rules last loaded, and must not read the file for an order from before its time.
  const startedAt = Date.now() - (restarts === 0 ? process.uptime() * 1000 : 0);
  return new RulesReloader(context, { policy, row, startedAt, read, keep });
}

function obeyOrders({ shard }: Context, revoker: Revoker, reloader: RulesReloader): void {
  shard.bulletins.listen((bulletin) => {
    const order = orderOf(bulletin);
    switch (order.order) {
      case 'revoke':
        return void revoker.apply(order.revocation);
      case 'disconnect':
        return void disconnect(shard, order);
      case 'reloadRules':
        return reloader.follow();
      case 'standing':
        return order.given.order === 'disconnect'
          ? void disconnect(shard, order.given, order.at)
          : reloader.follow(order.at);
      case 'useRules':
        return reloader.apply(order).then(() => undefined);
      default:
        // A newer host may know more orders.
        return void (order satisfies never);
    }
  });
}
