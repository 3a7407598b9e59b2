import { setImmediate as settle } from 'node:timers/promises';
import { LocalBridge } from '../../actors/bridge/local-bridge.ts';
import { Board } from '../../actors/ring/board.ts';
import { allocateMesh, allocatePairs, Mesh, type RingPair } from '../../actors/ring/mesh.ts';
import type { Runtime } from '../../actors/runtime.ts';
import { Shard } from '../../actors/shard.ts';
import type { Limits } from '../../core/limits/limits.ts';
import { RateTable } from '../../core/limits/rate-table.ts';
import type { Random } from '../support/random.ts';

/** Smaller than most records, so that rings are nearly always full and records cross in parts. */
const RING_BYTES = 512;
const rates = new RateTable(new SharedArrayBuffer(RateTable.SIZE_BYTES));

/** One life of one shard: what a thread's event loop would hold. */
export class Thread {
  shard!: Shard;
  dead = false;
  stalledUntil = 0;
  readonly deferred: (() => void)[] = [];
  readonly control: (() => void)[] = [];
  readonly timers = new Set<{ at: number; task: () => void }>();
}

/** Real shards and rings in one thread, on a virtual clock, with every choice of order made by the seed. */
export class World {
  now = 1_800_000_000_000;
  readonly threads: Thread[];
  readonly random: Random;
  timesBackedUp = 0;
  readonly #limits: Limits;
  readonly #board: Board;
  #failure: unknown;

  constructor(random: Random, shardCount: number, limits: Limits) {
    this.random = random;
    this.#limits = limits;
    this.#board = Board.allocate(shardCount);
    this.threads = allocateMesh(shardCount, RING_BYTES).map((rings, index) => this.#start(index, rings));
  }

  /** Does what the primary does. Each peer hears of it in its own time. */
  crash(index: number): void {
    this.threads[index].dead = true;
    this.#board.clear(index);
    const rings = this.threads.map((peer, other) => {
      if (other === index) return undefined;
      const [ours, theirs] = allocatePairs(RING_BYTES);
      peer.control.push(() => peer.shard.peerReplaced(index, theirs));
      return ours;
    });
    this.now += 5;
    this.threads[index] = this.#start(index, rings);
  }

  /** Lets one thread do one thing, and the promises that follow from it. */
  async step(): Promise<void> {
    const { random } = this;
    this.now += random.below(3);
    const thread = random.pick(this.threads);
    if (thread.stalledUntil > this.now) return;
    const choice = random.below(8);
    if (choice < 3) thread.shard.poll();
    else if (choice < 6) thread.deferred.splice(0).forEach((task) => task());
    else if (choice < 7) thread.control.shift()?.();
    else
      for (const timer of [...thread.timers])
        if (timer.at <= this.now && thread.timers.delete(timer)) timer.task();
    if (this.#board.isCongested(thread.shard.index)) this.timesBackedUp++;
    await settle();
    if (this.#failure) throw this.#failure;
  }

  #start(index: number, rings: (RingPair | undefined)[]): Thread {
    const thread = new Thread();
    const runtime: Runtime = {
      now: () => this.now,
      random: this.random.next,
      defer: (task) => void thread.deferred.push(task),
      after: (delayMs, task) => {
        const timer = { at: this.now + delayMs, task };
        thread.timers.add(timer);
        return () => thread.timers.delete(timer);
      },
    };
    thread.shard = new Shard({
      hostId: 'simulated',
      mesh: new Mesh(index, this.#board, rings),
      rates,
      limits: this.#limits,
      access: { allows: () => true, hasPresence: () => true },
      runtime,
      createBridge: () => new LocalBridge(runtime, 60_000),
      load: () => 0,
      fail: (error) => (this.#failure ??= error),
    });
    thread.shard.start();
    return thread;
  }
}
