import { once } from 'node:events';
import type { Socket } from 'node:net';
import { extname } from 'node:path';
import { MessageChannel, type MessagePort } from 'node:worker_threads';
import type { Logger } from 'pino';
import { Piscina } from 'piscina';
import { Board } from '../../actors/ring/board.ts';
import { ringCapacityFor } from '../../actors/ring/layout.ts';
import { allocateMesh, allocatePairs, type RingPair } from '../../actors/ring/mesh.ts';
import { RateTable } from '../../core/limits/rate-table.ts';
import type { HostConfig } from '../host-config.ts';
import type { Control } from '../shard/control.ts';
import type { ShardTask } from '../shard/worker.ts';
import type { Shards } from './shards.ts';

const WORKER_URL = new URL(`../shard/worker${extname(import.meta.url)}`, import.meta.url).href;

interface Slot {
  readonly port: MessagePort;
  readonly ready: Promise<unknown>;
  readonly finished: Promise<void>;
  socketsSent: number;
}

/** Shards in threads, one long-lived piscina task each. One that dies is replaced, with new rings. */
export class ShardPool implements Shards {
  readonly workers: number;
  readonly #config: HostConfig;
  readonly #log: Logger;
  readonly #pool: Piscina<ShardTask, void>;
  readonly #board: Board;
  readonly #rates = new SharedArrayBuffer(RateTable.SIZE_BYTES);
  readonly #slots: Slot[];
  #next = 0;
  #supervising = false;

  static async start(config: HostConfig, log: Logger): Promise<ShardPool> {
    const pool = new ShardPool(config, log);
    try {
      await Promise.all(pool.#slots.map(({ ready, finished }) => Promise.race([ready, finished])));
    } catch (error) {
      await pool.#destroy();
      throw error;
    }
    pool.#supervising = true;
    return pool;
  }

  private constructor(config: HostConfig, log: Logger) {
    const { workers } = config;
    this.workers = workers;
    this.#config = config;
    this.#log = log;
    this.#board = Board.allocate(workers);
    this.#pool = new Piscina({
      filename: WORKER_URL,
      minThreads: workers,
      maxThreads: workers,
      atomics: 'disabled',
      recordTiming: false,
    });
    this.#pool.on('error', (error) => log.error({ err: error }, 'A thread failed'));
    this.#slots = allocateMesh(workers, ringCapacityFor(workers)).map((rings, index) =>
      this.#launch(index, rings),
    );
  }

  /** Gives the socket to the shard with the fewest. Equals take turns. */
  accept(socket: Socket): void {
    let best = (this.#next = (this.#next + 1) % this.workers);
    for (let index = 0; index < this.workers; index++)
      if (this.#socketsOf(index) < this.#socketsOf(best)) best = index;
    const slot = this.#slots[best]!;
    try {
      slot.port.postMessage({ kind: 'socket', socket } satisfies Control, [socket as never]);
      slot.socketsSent++;
    } catch (error) {
      this.#log.debug({ err: error }, 'A socket could not be passed to a shard');
      socket.destroy();
    }
  }

  async stop(): Promise<void> {
    this.#supervising = false;
    for (const { port } of this.#slots) port.postMessage({ kind: 'stop' } satisfies Control);
    await Promise.allSettled(this.#slots.map(({ finished }) => finished));
    await this.#destroy();
  }

  async #destroy(): Promise<void> {
    for (const { port } of this.#slots) port.close();
    await this.#pool.destroy();
  }

  #socketsOf(index: number): number {
    return this.#slots[index]!.socketsSent - this.#board.get(index, 'socketsClosed');
  }

  #launch(index: number, rings: (RingPair | undefined)[]): Slot {
    const { port1, port2 } = new MessageChannel();
    const setup = { config: this.#config, index, board: this.#board.memory, rates: this.#rates, rings };
    const finished = this.#pool.run({ setup, port: port2 }, { transferList: [port2] as never });
    finished.catch((error: unknown) => this.#replace(index, error));
    return { port: port1, ready: once(port1, 'message'), finished, socketsSent: 0 };
  }

  #replace(index: number, cause: unknown): void {
    if (!this.#supervising) return;
    this.#log.error({ err: cause, shard: index }, 'A shard died, and is being replaced');
    this.#slots[index]!.port.close();
    this.#board.clear(index);
    const rings = this.#slots.map(({ port }, peer) => {
      if (peer === index) return undefined;
      const [ours, theirs] = allocatePairs(ringCapacityFor(this.workers));
      port.postMessage({ kind: 'peerReplaced', peer: index, rings: theirs } satisfies Control);
      return ours;
    });
    this.#slots[index] = this.#launch(index, rings);
  }
}
