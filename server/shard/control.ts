import type { MessagePort } from 'node:worker_threads';
import type { Bulletin } from '../../actors/bridge/bridge.ts';
import type { RingPair } from '../../actors/ring/mesh.ts';
import type { Certificate } from '../../transports/http/wire/tls.ts';
import type { HostConfig } from '../host-config.ts';
import type { SentSocket } from './socket-transfer.ts';

/** What a shard is started with, as data that can be sent to a thread. */
export interface ShardPlan {
  readonly config: HostConfig;
  readonly index: number;
  /** How often this shard has been replaced. */
  readonly restarts: number;
  readonly board: SharedArrayBuffer;
  readonly rates: SharedArrayBuffer;
  /** Outlives a shard, so that no counter goes back. */
  readonly metrics: SharedArrayBuffer;
  readonly rings: readonly (RingPair | undefined)[];
  readonly certificate: Certificate | undefined;
  /** To the storage thread, with `DATA_DIR`. It is transferred. */
  readonly storage: MessagePort | undefined;
}

export interface ShardSetup extends ShardPlan {
  /** Leaves a bulletin with the primary, which gives it to any replacement of a shard until `keepUntil`. */
  keep(bulletin: Bulletin): void;
}

/**
 * The stages of a stop. Every shard finishes one before any begins the next, since a client of one shard
 * needs the topics of all. `drain` moves clients off, `close` ends the sockets, and `stop` the actors.
 */
export type Stage = 'drain' | 'close' | 'stop';

/** From the primary to a shard. These carry sockets and supervision, and never a message. */
export type Control =
  | { kind: 'socket'; sent: SentSocket }
  | { kind: 'peerReplaced'; peer: number; rings: RingPair }
  | { kind: 'certificate'; certificate: Certificate }
  | { kind: 'bulletins'; bulletins: readonly Bulletin[] }
  | { kind: 'stage'; stage: Stage };

/** From a shard to the primary. */
export type Report = { kind: 'done'; stage: Stage | 'start' } | { kind: 'keep'; bulletin: Bulletin };
