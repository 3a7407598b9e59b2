import type { Identity } from '../../core/access/identity.ts';
import type { RingcastError } from '../../core/errors.ts';
import type { StreamEvent } from '../../core/streams/events.ts';
import { PIPE_PREFIX, producerKey } from '../../core/streams/producer-key.ts';
import type { StreamOutcome } from '../messages.ts';

export interface ProducerListener {
  streamOver(outcome: StreamOutcome): void;
  /** The shard with this index has died, with whatever was on its way there. */
  shardLost?(shard: number): void;
}

export interface Pipe extends ProducerListener {
  readonly identity: Identity;
  readonly topic: string;
  write(event: StreamEvent): void;
}

/** The stream producers on one shard, by their keys. */
export class Producers {
  /** Told how many of the producers are pipes, whenever that changes. */
  onPipes: ((count: number) => void) | undefined;
  readonly #hostId: string;
  readonly #shard: number;
  readonly #listeners = new Map<string, ProducerListener>();
  #pipes = 0;
  #pipeRefusal: RingcastError | undefined;

  constructor(hostId: string, shard: number) {
    this.#hostId = hostId;
    this.#shard = shard;
  }

  /** Returns the producer's key, or throws once pipes are refused. */
  add(prefix: typeof PIPE_PREFIX | 'conn:', uniqueId: string, listener: ProducerListener): string {
    if (prefix === PIPE_PREFIX && this.#pipeRefusal) throw this.#pipeRefusal;
    const key = producerKey(prefix, this.#hostId, this.#shard, uniqueId);
    this.#listeners.set(key, listener);
    if (prefix === PIPE_PREFIX) this.#countPipes(1);
    return key;
  }

  delete(key: string): void {
    if (this.#listeners.delete(key) && key.startsWith(PIPE_PREFIX)) this.#countPipes(-1);
  }

  refusePipes(error: RingcastError): void {
    this.#pipeRefusal = error;
  }

  /** Gives an ending to every piped stream, or to those of some identities. */
  failPipes({ code, message }: RingcastError, isMeant?: (identity: Identity) => boolean): void {
    for (const pipe of this.pipes())
      if (isMeant?.(pipe.identity) ?? true) pipe.write({ type: 'stream.error', code, message });
  }

  pipes(): Pipe[] {
    return [...this.#listeners.values()].filter((listener): listener is Pipe => 'write' in listener);
  }

  streamOver(key: string, outcome: StreamOutcome): void {
    this.#listeners.get(key)?.streamOver(outcome);
  }

  shardLost(shard: number): void {
    for (const listener of [...this.#listeners.values()]) listener.shardLost?.(shard);
  }

  #countPipes(change: number): void {
    this.#pipes += change;
    this.onPipes?.(this.#pipes);
  }
}
