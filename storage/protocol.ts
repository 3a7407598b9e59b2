import type { MessagePort } from 'node:worker_threads';

/** What the storage thread is started with. */
export interface StoragePlan {
  readonly folder: string;
  readonly shardCount: number;
}

/** From the primary to the storage thread. */
export type Command =
  /** A shard starts, for the first time or in place of one that died. */
  | { kind: 'attach'; shard: number; port: MessagePort }
  /** Clients are about to be let in. */
  | { kind: 'begin' }
  | { kind: 'close' };

/** The storage thread's answer to its start, to `begin` and to `close`. */
export interface Outcome {
  readonly failure?: string;
}

/** The first thing that a shard hears: the rows of its topics, oldest first. */
export interface Saved {
  readonly chunks: Uint8Array[];
  /** Whether they are all that the topics ever had, as after a clean stop. */
  readonly isWhole: boolean;
  readonly unknownUntil: number;
  /** One 64-bit counter, from which all shards take the ids of new rows. */
  readonly nextId: SharedArrayBuffer;
}

/** What a shard has changed since its last batch. It is committed whole or not at all. */
export interface Batch {
  readonly added: Uint8Array;
  readonly removed: number[];
  /** The removed rows are to leave no trace before this is answered. */
  readonly purges: boolean;
  /** Only in the last batch of a clean stop. */
  readonly unknownUntil: number | undefined;
}

/** To a shard. A batch that failed is tried again until it is `written`, and the next is sent only then. */
export type Progress = { kind: 'written' } | { kind: 'failed'; cause: string };
