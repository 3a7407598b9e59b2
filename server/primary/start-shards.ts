import { Board } from '../../actors/ring/board.ts';
import { RateTable } from '../../core/limits/rate-table.ts';
import { MetricTable } from '../../operator/metrics/metric-table.ts';
import { canTransferSockets } from '../shard/socket-transfer.ts';
import type { Shards, ShardsOptions } from './shards.ts';
import { withStorage } from './with-storage.ts';

export async function startShards(options: ShardsOptions): Promise<Shards> {
  const { workers } = options.config.capacity;
  if (workers > 0 && canTransferSockets()) {
    const { ShardPool } = await import('./shard-pool.ts');
    return withStorage(options, workers, ShardPool.start);
  }
  if (workers > 0) {
    options.log.warn(
      `Node ${process.versions.node} cannot pass sockets to threads, so one core is used. Node 24.24 or 26.10 can.`,
    );
  }
  return withStorage(options, 1, startInPrimary);
}

async function startInPrimary({ config, certificate, storage, onFailure }: ShardsOptions): Promise<Shards> {
  const { startShardServer } = await import('../shard/shard-server.ts');
  const board = Board.allocate(1).memory;
  const rates = new SharedArrayBuffer(RateTable.SIZE_BYTES);
  const metrics = MetricTable.allocate(1);
  // This shard is never replaced, so there is nobody to keep a bulletin for.
  const setup = { config, certificate, index: 0, restarts: 0, board, rates, metrics, rings: [], keep() {} };
  const server = await startShardServer({ ...setup, storage: storage?.attach(0) }, onFailure);
  return {
    workers: 0,
    accept: (socket) => server.accept(socket),
    useCertificate: (next) => server.control({ kind: 'certificate', certificate: next }),
    enter: (stage) => server.enter(stage),
    async destroy() {},
  };
}
