import type { BridgeHost } from '../../actors/bridge/bridge.ts';

export const TICK_MS = 100;

/** Who a shard is and how it keeps topics, as the script is told with each call. */
export interface Terms {
  /** This run of this shard. */
  readonly holder: string;
  readonly leaseMs: number;
  /** How long, and how many, entries stay in a log. */
  readonly keepMs: number;
  readonly keepCount: number;
  /** How long a topic's other keys outlast their last use. */
  readonly keyLifeMs: number;
  readonly idempotencyMs: number;
  /** What one user's messages may take of a partition. */
  readonly shareBytes: number;
}

/** What the parts of one shard's bridge share. */
export interface BridgeSetup {
  readonly terms: Terms;
  readonly timeoutMs: number;
  /** The clock for timeouts. It stands still while this thread does, which is no fault of Redis's. */
  runningMs: number;
  readonly host: BridgeHost;
  /** What waits to be ordered, over all partitions. */
  readonly backlog: { count: number; sizeBytes: number };
  /** Whether this shard is home to a topic on its host. */
  isHome(topic: string): boolean;
  /** For the log. */
  failed(cause: unknown): void;
}
