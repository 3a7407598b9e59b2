import type { Socket } from 'node:net';
import type { Logger } from 'pino';
import type { StorageThread } from '../../storage/storage-thread.ts';
import type { Certificate } from '../../transports/http/wire/tls.ts';
import type { HostConfig } from '../host-config.ts';
import type { Stage } from '../shard/control.ts';

export interface ShardsOptions {
  readonly config: HostConfig;
  readonly log: Logger;
  readonly certificate: Certificate | undefined;
  readonly storage?: Pick<StorageThread, 'attach'>;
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
