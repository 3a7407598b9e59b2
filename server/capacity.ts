import { existsSync, readFileSync } from 'node:fs';
import { availableParallelism, totalmem } from 'node:os';
import type { Settings } from './settings/index.ts';

const KB = 1024;
const MB = 1024 * KB;
/** The memory that is set aside for each, with room to spare for the garbage collector and the kernel. */
const ALLOWANCE_BYTES = { worker: 192 * MB, plain: 48 * KB, secure: 128 * KB, pendingFactor: 4 };
const MAX_PENDING_CONNECTIONS = 20_000;
/** For logs, Redis, key sets, webhooks and each thread's event loop. */
const RESERVED_FILES = { host: 48, shard: 16 };
/** The rest of the sockets is for REST, health checks, and telling a client that there is no room. */
const CONNECTION_SHARE = 0.85;

/** How much a host takes on, from the memory and the file descriptors that it has. */
export interface Capacity {
  readonly memoryBytes: number;
  readonly workers: number;
  readonly maxSockets: number;
  readonly maxConnections: number;
  readonly maxPendingConnections: number;
  readonly subscriptionsMaxBytes: number;
}

export function capacityOf(settings: Settings): Capacity {
  const memoryBytes = settings.maxMemory ?? Math.min(process.constrainedMemory() || Infinity, totalmem());
  const fit = (eachBytes: number): number => Math.max(1, Math.floor(memoryBytes / eachBytes));
  // This count of cores honours a container's CPU quota.
  const workers = settings.workers ?? Math.min(availableParallelism(), fit(ALLOWANCE_BYTES.worker));
  const files = openFileLimit();
  const maxSockets = Math.max(files / 4, files - RESERVED_FILES.host - RESERVED_FILES.shard * workers);
  const connectionBytes = settings.tlsCert === undefined ? ALLOWANCE_BYTES.plain : ALLOWANCE_BYTES.secure;
  return {
    memoryBytes,
    workers,
    maxSockets,
    maxConnections: Math.min(
      settings.maxConnections ?? fit(connectionBytes),
      Math.floor(maxSockets * CONNECTION_SHARE),
    ),
    subscriptionsMaxBytes: settings.subscriptionsMaxBytes ?? Math.floor(memoryBytes / 8),
    maxPendingConnections:
      settings.maxPendingConnections ??
      Math.min(MAX_PENDING_CONNECTIONS, fit(connectionBytes * ALLOWANCE_BYTES.pendingFactor)),
  };
}

/** Node has raised the soft limit to the hard one by now. Known on Linux only. */
function openFileLimit(): number {
  const path = '/proc/self/limits';
  const limits = existsSync(path) ? readFileSync(path, 'latin1') : '';
  return Number(/^Max open files\s+(\d+)/m.exec(limits)?.[1] ?? Infinity);
}
