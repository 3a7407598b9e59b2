import { Socket } from 'node:net';
import type { Logger } from 'pino';
import { Board } from '../../actors/ring/board.ts';
import { RateTable } from '../../core/limits/rate-table.ts';
import type { HostConfig } from '../host-config.ts';

/** The shards of a host, as the primary sees them. */
export interface Shards {
  /** How many threads they run in. */
  readonly workers: number;
  /** Takes a socket that nothing has been read from. */
  accept(socket: Socket): void;
  stop(): Promise<void>;
}

/** `onFailure` is for a fault that leaves the host with no way to serve. */
export async function startShards(
  config: HostConfig,
  log: Logger,
  onFailure: (error: unknown) => void,
): Promise<Shards> {
  if (config.workers > 0 && canTransferSockets()) {
    const { ShardPool } = await import('./shard-pool.ts');
    return ShardPool.start(config, log);
  }
  if (config.workers > 0) {
    log.warn(
      `Node ${process.versions.node} cannot pass sockets to threads, so one core is used. Node 24.24 or 26.10 can.`,
    );
  }
  const { startShardServer } = await import('../shard/shard-server.ts');
  const rates = new SharedArrayBuffer(RateTable.SIZE_BYTES);
  const server = await startShardServer({
    config,
    index: 0,
    board: Board.allocate(1).memory,
    rates,
    rings: [],
  });
  server.stopped.catch(onFailure);
  return {
    workers: 0,
    accept: (socket) => server.control({ kind: 'socket', socket }),
    stop() {
      server.control({ kind: 'stop' });
      return server.stopped.catch(() => {});
    },
  };
}

/** A class that can be transferred has Node's symbol for that. */
function canTransferSockets(): boolean {
  return Object.getOwnPropertySymbols(Socket.prototype).some(
    ({ description }) => description === 'messaging_transfer_symbol',
  );
}
