import type { Logger } from 'pino';
import type { Bridge, BridgeHost } from '../../actors/bridge/bridge.ts';
import { LocalBridge } from '../../actors/bridge/local-bridge.ts';
import { homeOf } from '../../actors/mailbox.ts';
import { Board } from '../../actors/ring/board.ts';
import { nodeRuntime } from '../../actors/runtime.ts';
import { MetricTable } from '../../operator/metrics/metric-table.ts';
import { ShardJournal } from '../../storage/shard-journal.ts';
import type { ShardSetup } from './control.ts';

/** Chooses a shard's bridge. Without `REDIS_URL`, ioredis is never loaded. */
export async function loadBridge(
  { config, index, board, metrics, storage }: ShardSetup,
  log: Logger,
): Promise<(host: BridgeHost) => Bridge> {
  const { settings, limits, hostId } = config;
  const { redisUrl, historyStorage = 'redis' } = settings;
  if (redisUrl === undefined) {
    const row = new MetricTable(metrics).row(index);
    const series = {
      writtenBytes: row('storage_written_bytes_total'),
      failures: row('storage_failures_total'),
    };
    const journal = storage && (await ShardJournal.open(storage, { runtime: nodeRuntime, log, ...series }));
    return () => new LocalBridge(nodeRuntime, limits.idempotencyWindowMs, journal);
  }

  const { RedisBridge } = await import('../../redis/redis-bridge.ts');
  const { shardCount } = new Board(board);
  const isHome = (topic: string): boolean => homeOf(topic, shardCount) === index;
  const bridge = new RedisBridge({ ...settings, redisUrl, historyStorage, limits, hostId, log, isHome });
  await bridge.started();
  return (host) => bridge.serve(host);
}
