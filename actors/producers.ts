import type { StreamOutcome } from './messages.ts';

export interface ProducerListener {
  streamOver(outcome: StreamOutcome): void;
  /** The shard with this index has died, with whatever was on its way there. */
  shardLost?(shard: number): void;
}

/**
 * The stream producers on one shard. A producer's key names its host and shard, so a topic actor can
 * reach the producer of a stream with nothing registered.
 */
export class Producers {
  readonly #hostPart: string;
  readonly #shard: number;
  readonly #listeners = new Map<string, ProducerListener>();

  constructor(hostId: string, shard: number) {
    this.#hostPart = `${hostId}/`;
    this.#shard = shard;
  }

  /** `prefix` is five characters. Returns the producer's key. */
  add(prefix: string, uniqueId: string, listener: ProducerListener): string {
    const key = `${prefix}${this.#hostPart}${this.#shard}/${uniqueId}`;
    this.#listeners.set(key, listener);
    return key;
  }

  delete(key: string): void {
    this.#listeners.delete(key);
  }

  /** Absent for a producer on another host, or one with no connection of its own. */
  shardOf(key: string): number | undefined {
    return key.startsWith(this.#hostPart, 5) ? parseInt(key.slice(5 + this.#hostPart.length), 10) : undefined;
  }

  streamOver(key: string, outcome: StreamOutcome): void {
    this.#listeners.get(key)?.streamOver(outcome);
  }

  shardLost(shard: number): void {
    for (const listener of [...this.#listeners.values()]) listener.shardLost?.(shard);
  }
}
