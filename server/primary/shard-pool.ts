import type { Socket } from 'node:net';
import { extname } from 'node:path';
import type { Logger } from 'pino';
import { Piscina } from 'piscina';
import { Board } from '../../actors/ring/board.ts';
import { ringCapacityFor } from '../../actors/ring/layout.ts';
import { allocateMesh, allocatePairs } from '../../actors/ring/mesh.ts';
import { RateTable } from '../../core/limits/rate-table.ts';
import type { Certificate } from '../../transports/http/wire/tls.ts';
import { MetricTable } from '../../operator/metrics/metric-table.ts';
import type { ShardPlan, Stage } from '../shard/control.ts';
import type { ShardTask } from '../shard/worker.ts';
import { heapLimitsOf } from './heap-limits.ts';
import { KeptBulletins } from './kept-bulletins.ts';
import { RestartPolicy } from './restart-policy.ts';
import { ShardThread } from './shard-thread.ts';
import type { Shards, ShardsOptions } from './shards.ts';
import { Watchdog } from './watchdog.ts';

const WORKER_URL = new URL(`../shard/worker${extname(import.meta.url)}`, import.meta.url).href;
/** Sockets that may wait while no shard serves. */
const MAX_HELD_SOCKETS = 1024;

/** Shards in threads, one long-lived piscina task each. One that dies or hangs is replaced, with new rings. */
export class ShardPool implements Shards {
  readonly workers: number;
  readonly #options: ShardsOptions;
  readonly #log: Logger;
  readonly #pool: Piscina<ShardTask, void>;
  readonly #board: Board;
  readonly #rates = new SharedArrayBuffer(RateTable.SIZE_BYTES);
  readonly #metrics: SharedArrayBuffer;
  readonly #threads: ShardThread[];
  readonly #restarts: RestartPolicy[];
  readonly #watchdog: Watchdog;
  readonly #bulletins = new KeptBulletins();
  readonly #held: Socket[] = [];
  #certificate: Certificate | undefined;
  #state: 'start' | 'serve' | Stage = 'start';
  #next = 0;

  static async start(options: ShardsOptions): Promise<ShardPool> {
    const pool = new ShardPool(options);
    try {
      await Promise.race([
        Promise.all(pool.#threads.map(({ ready }) => ready)),
        ...pool.#threads.map(({ finished }) => finished),
      ]);
    } catch (error) {
      await pool.destroy();
      throw error;
    }
    pool.#state = 'serve';
    return pool;
  }

  private constructor(options: ShardsOptions) {
    const { capacity, settings } = options.config;
    const { workers } = capacity;
    this.workers = workers;
    this.#options = options;
    this.#log = options.log;
    this.#certificate = options.certificate;
    this.#board = Board.allocate(workers);
    this.#metrics = MetricTable.allocate(workers);
    this.#pool = new Piscina({
      filename: WORKER_URL,
      minThreads: workers,
      maxThreads: workers,
      atomics: 'disabled',
      recordTiming: false,
      resourceLimits: heapLimitsOf(capacity),
    });
    this.#pool.on('error', (error) => this.#log.error({ err: error }, 'A thread failed'));
    this.#restarts = Array.from({ length: workers }, () => new RestartPolicy());
    this.#threads = allocateMesh(workers, ringCapacityFor(workers)).map((rings, index) =>
      this.#launch({ index, rings, restarts: 0 }, 0),
    );
    this.#watchdog = new Watchdog(this.#board, settings.shardTimeout, (index) =>
      this.#threads[index]!.kill('The shard hung'),
    );
  }

  accept(socket: Socket): void {
    const thread = this.#leastLoaded();
    if (thread === undefined && this.#held.length < MAX_HELD_SOCKETS) return void this.#held.push(socket);
    // Each shard keeps to its share, but only here are the sockets known that are still on their way.
    const open = this.#threads.reduce((total, each) => total + this.#socketsOf(each), 0);
    if (thread === undefined || open >= this.#options.config.capacity.maxSockets)
      return void socket.destroy();
    try {
      thread.give(socket);
    } catch (error) {
      this.#log.debug({ err: error }, 'A socket could not be passed to a shard');
      socket.destroy();
    }
  }

  useCertificate(certificate: Certificate): void {
    this.#certificate = certificate;
    for (const thread of this.#threads) thread.send({ kind: 'certificate', certificate });
  }

  async enter(stage: Stage): Promise<void> {
    this.#state = stage;
    if (stage !== 'drain') for (const thread of this.#threads) if (!thread.isServing) thread.kill('Stopping');
    await Promise.all(this.#threads.map((thread) => thread.enter(stage)));
  }

  async destroy(): Promise<void> {
    this.#state = 'stop';
    this.#watchdog.close();
    for (const socket of this.#held.splice(0)) socket.destroy();
    for (const thread of this.#threads) if (!thread.isServing) thread.kill('Stopping');
    await this.#pool.destroy();
  }

  /** The serving shard with the fewest sockets, and one that lags only if all do. Equals take turns. */
  #leastLoaded(): ShardThread | undefined {
    let best: ShardThread | undefined;
    let bestLoad = Infinity;
    this.#next = (this.#next + 1) % this.workers;
    for (let step = 0; step < this.workers; step++) {
      const index = (this.#next + step) % this.workers;
      const thread = this.#threads[index]!;
      const load = this.#watchdog.isLagging(index) ? Number.MAX_VALUE : this.#socketsOf(thread);
      if (thread.isServing && load < bestLoad) [best, bestLoad] = [thread, load];
    }
    return best;
  }

  #socketsOf({ socketsSent, plan }: ShardThread): number {
    return socketsSent - this.#board.get(plan.index, 'socketsClosed');
  }

  #launch(own: Pick<ShardPlan, 'index' | 'rings' | 'restarts'>, delayMs: number): ShardThread {
    const { config } = this.#options;
    const plan = {
      ...own,
      config,
      board: this.#board.memory,
      rates: this.#rates,
      metrics: this.#metrics,
      certificate: this.#certificate,
      storage: this.#options.storage?.attach(own.index),
    };
    const thread: ShardThread = new ShardThread(this.#pool, plan, delayMs, {
      keep: (bulletin) => this.#bulletins.keep(bulletin),
      ready: () => own.restarts > 0 && this.#welcome(thread),
    });
    thread.finished.catch((error: unknown) => this.#replace(thread, error));
    return thread;
  }

  #welcome(thread: ShardThread): void {
    this.#log.info({ shard: thread.plan.index }, 'A shard has been replaced');
    thread.send({ kind: 'bulletins', bulletins: this.#bulletins.current() });
    if (this.#state === 'drain') void thread.enter('drain');
    for (const socket of this.#held.splice(0)) this.accept(socket);
  }

  /** The peers get their new rings at once, so that what they asked of the dead shard fails without waiting. */
  #replace({ plan, readySince }: ShardThread, cause: unknown): void {
    const { index } = plan;
    this.#board.clear(index);
    if (this.#state !== 'serve' && this.#state !== 'drain') return;
    const delayMs = this.#restarts[index]!.died(
      readySince === undefined ? undefined : performance.now() - readySince,
    );
    if (delayMs === undefined) return this.#options.onFailure(cause);
    this.#log.error({ err: cause, shard: index, delayMs }, 'A shard died, and is being replaced');
    const rings = this.#threads.map((peer) => {
      if (peer.plan.index === index) return undefined;
      const [ours, theirs] = allocatePairs(ringCapacityFor(this.workers));
      peer.send({ kind: 'peerReplaced', peer: index, rings: theirs });
      return ours;
    });
    this.#threads[index] = this.#launch({ index, rings, restarts: plan.restarts + 1 }, delayMs);
  }
}
