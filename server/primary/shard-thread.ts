import type { Socket } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { MessageChannel, type MessagePort } from 'node:worker_threads';
import type { Piscina } from 'piscina';
import type { Bulletin } from '../../actors/bridge/bridge.ts';
import type { Control, Report, ShardPlan, Stage } from '../shard/control.ts';
import { sendSocket } from '../shard/socket-transfer.ts';
import type { ShardTask } from '../shard/worker.ts';

const START_TIMEOUT_MS = 60_000;

export interface ThreadListener {
  ready(): void;
  keep(bulletin: Bulletin): void;
}

/** One life of one shard, as the primary sees it. What is sent before it has started waits for it. */
export class ShardThread {
  readonly plan: ShardPlan;
  /** Resolves when the shard serves, and stays pending if it never does. */
  readonly ready: Promise<void>;
  /** Resolves after the last stage of a stop, and rejects if the thread dies. */
  readonly finished: Promise<void>;
  /** On the monotonic clock. Absent until the shard serves. */
  readySince: number | undefined;
  isDead = false;
  socketsSent = 0;
  readonly #port: MessagePort;
  readonly #abort = new AbortController();
  readonly #awaited = new Map<Stage | 'start', () => void>();

  constructor(pool: Piscina<ShardTask, void>, plan: ShardPlan, delayMs: number, listener: ThreadListener) {
    const { port1, port2 } = new MessageChannel();
    this.plan = plan;
    this.#port = port1.on('message', (report: Report) => {
      if (report.kind === 'keep') listener.keep(report.bulletin);
      else if (!this.isDead) this.#awaited.get(report.stage)?.();
    });
    this.ready = this.#reached('start').then(() => {
      this.readySince = performance.now();
      listener.ready();
    });
    this.finished = this.#run(pool, port2, delayMs).finally(() => {
      this.isDead = true;
      port1.close();
      port2.close();
    });
  }

  get isServing(): boolean {
    return this.readySince !== undefined && !this.isDead;
  }

  send(control: Control): void {
    this.#port.postMessage(control);
  }

  give(socket: Socket): void {
    sendSocket(socket, (sent) =>
      this.#port.postMessage({ kind: 'socket', sent } satisfies Control, [sent as never]),
    );
    this.socketsSent++;
  }

  /** Resolves when the shard has gone through the stage, or has died. */
  async enter(stage: Stage): Promise<void> {
    this.send({ kind: 'stage', stage });
    await Promise.race([this.#reached(stage), this.finished.catch(() => {})]);
  }

  /** Ends the thread, even in an endless loop. Its sockets close with it. */
  kill(cause: string): void {
    this.#abort.abort(cause);
  }

  #reached(stage: Stage | 'start'): Promise<void> {
    return new Promise((resolve) => this.#awaited.set(stage, resolve));
  }

  async #run(pool: Piscina<ShardTask, void>, port: MessagePort, delayMs: number): Promise<void> {
    const { signal } = this.#abort;
    if (delayMs > 0) await sleep(delayMs, undefined, { signal });
    const timer = setTimeout(() => this.kill('The shard did not start in time'), START_TIMEOUT_MS).unref();
    void this.ready.then(() => clearTimeout(timer));
    try {
      const transferList = [port, this.plan.storage ?? []].flat() as never;
      await pool.run({ plan: this.plan, port }, { transferList, signal });
    } catch (error) {
      throw signal.aborted ? new Error(signal.reason as string) : error;
    } finally {
      clearTimeout(timer);
    }
  }
}
