import type { RingcastError } from '../../core/errors.ts';
import type { History } from '../../core/history/history.ts';
import type { Stamp } from '../../core/message-id.ts';
import type { Draft, Position } from '../../core/message.ts';
import type { Fence } from '../../core/streams/fence.ts';

/** What a host that stands alone knows besides its topics' logs, each as its value. */
export interface Facts {
  receipt: Stamp;
  marker: string;
  /** The time of the topic's last message. */
  retired: number;
  /** The `data` of a stop whose stream has not opened. */
  stop: string;
}

/** One of those. Its `key` is its topic, or begins with that and a space. */
export type Fact = {
  [Kind in keyof Facts]: { kind: Kind; key: string; tenant: string; value: Facts[Kind]; expiresAt?: number };
}[keyof Facts];

/** Where a shard's state outlives it. It is written behind the shard, which never waits for it. */
export interface Journal {
  /** Nothing is known of messages up to this time. */
  readonly unknownUntil: number;
  /** The facts that were saved, oldest first. They are handed over once. */
  takeFacts(): Fact[];
  /** Has an actor made for each topic that has a saved log, and starts saving. It may go on after this has resolved. */
  restore(announce: (topic: string) => void): Promise<void>;
  /** The matching topics that it has not come to yet. */
  unloaded(pattern: string): string[];
  /** Keeps a topic's log saved from now on. If it has a saved one, that is `loaded` into the source first. */
  follow(topic: string, source: LogSource): { journal: TopicJournal; loaded?: LoadedLog };
  remember(fact: Fact): void;
  forget(kind: Fact['kind'], key: string): void;
  /** Saves a topic and its facts ahead of their turn. Calls back when that is done, has failed or is late. */
  hurry(topic: string, done: () => void): void;
  /** Calls back once all that has been dropped so far is gone from the disk too. */
  purge(done: (error?: RingcastError) => void): void;
  /** Saves all that is left, with what `unknownUntil` is to be at the next start. */
  close(unknownUntil: number): Promise<void>;
}

/** The topic in memory, as its journal reads it. */
export interface LogSource {
  readonly history: History;
  /** Makes `history` an empty one of this epoch. */
  begin(epoch: string): void;
  fenceOf(streamId: string): Fence | undefined;
}

/** One epoch of one topic. */
export interface TopicJournal {
  /** The history has gained this. */
  entered(draft: Draft): void;
  /** The topic has retired, or its history is about to be replaced. What was saved of it goes. */
  clear(): void;
}

export interface LoadedLog {
  readonly priorEpochs: readonly Position[];
  /** Whether every message that the topic had was saved. If not, it has a new epoch. */
  readonly isWhole: boolean;
  readonly streams: readonly SavedStream[];
}

export interface SavedStream {
  readonly id: string;
  readonly fence: Fence;
  readonly cancelUnwatchedMs: number;
}
