import type { Socket } from 'node:net';
import type { RingPair } from '../../actors/ring/mesh.ts';
import type { HostConfig } from '../host-config.ts';

/** What a shard is started with. */
export interface ShardSetup {
  readonly config: HostConfig;
  readonly index: number;
  readonly board: SharedArrayBuffer;
  readonly rates: SharedArrayBuffer;
  readonly rings: readonly (RingPair | undefined)[];
}

/** From the primary to a shard. These carry sockets and supervision, and never a message. */
export type Control =
  | { kind: 'socket'; socket: Socket }
  | { kind: 'peerReplaced'; peer: number; rings: RingPair }
  | { kind: 'stop' };
