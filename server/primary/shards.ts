import { Socket } from 'node:net';
import type { Logger } from 'pino';
import { Board } from '../../actors/ring/board.ts';
import { RateTable } from '../../core/limits/rate-table.ts';
import type { Certificate } from '../../transports/http/wire/tls.ts';
import { MetricTable } from '../../operator/metrics/metric-table.ts';
import type { HostConfig } from '../host-config.ts';
import type { Stage } from '../shard/control.ts';

export interface ShardsOptions {
  readonly config: HostConfig;
  readonly log: Logger;
  readonly certificate: Certificate | undefined;
  /** For a fault that leaves the host with no way to serve. */
  onFailure(error: unknown): void;
}

/** The shards of a host, as the primary sees them. */
export interface Shards {
  /** How many threads they run in. */
  readonly workers: number;
  /** Takes a socket that nothing has been read from. */
  accept(socket: Socket): void;
  useCertificate(certificate: Certificate): void;
  /** Resolves when every shard has gone through this stage of a stop. */
  enter(stage: Stage): Promise<void>;
  /** Ends the threads, whatever they are doing. */
  destroy(): Promise<void>;
}

export async function startShards(options: ShardsOptions): Promise<Shards> {
  if (options.config.capacity.workers === 0) return startInPrimary(options);
  if (canTransferSockets()) {
    const { ShardPool } = await import('./shard-pool.ts');
    return ShardPool.start(options);
  }
  options.log.warn(
    `Node ${process.versions.node} cannot pass sockets to threads, so one core is used. Node 24.24 or 26.10 can.`,
  );
  return startInPrimary(options);
}

async function startInPrimary({ config, certificate, onFailure }: ShardsOptions): Promise<Shards> {
  const { startShardServer } = await import('../shard/shard-server.ts');
  const board = Board.allocate(1).memory;
  const rates = new SharedArrayBuffer(RateTable.SIZE_BYTES);
  const metrics = MetricTable.allocate(1);
  // This shard is never replaced, so there is nobody to keep a bulletin for.
  const setup = { config, certificate, index: 0, restarts: 0, board, rates, metrics, rings: [], keep() {} };
  const server = await startShardServer(setup, onFailure);
  return {
    workers: 0,
    accept: (socket) => server.control({ kind: 'socket', socket }),
    useCertificate: (next) => server.control({ kind: 'certificate', certificate: next }),
    enter: (stage) => server.enter(stage),
    async destroy() {},
  };
}

/** A class that can be transferred has Node's symbol for that. */
function canTransferSockets(): boolean {
  return Object.getOwnPropertySymbols(Socket.prototype).some(
    ({ description }) => description === 'messaging_transfer_symbol',
  );
}
