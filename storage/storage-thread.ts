import { once } from 'node:events';
import { extname } from 'node:path';
import { MessageChannel, type MessagePort, Worker } from 'node:worker_threads';
import type { Command, Outcome, StoragePlan } from './protocol.ts';

const WORKER_URL = new URL(`./worker${extname(import.meta.url)}`, import.meta.url);
/** A disk that hangs must not keep the host from stopping. */
const CLOSE_TIMEOUT_MS = 10_000;

/** The one thread that touches the database, as the primary sees it. SQLite's calls block, so no shard makes any. */
export class StorageThread {
  readonly #worker: Worker;

  /** Rejects with the cause if the folder cannot be used. `onFailure` is for a later death of the thread. */
  static async start(plan: StoragePlan, onFailure: (error: unknown) => void): Promise<StorageThread> {
    const thread = new StorageThread(plan);
    await thread.#outcome();
    thread.#worker.on('error', onFailure);
    return thread;
  }

  private constructor(plan: StoragePlan) {
    // A thread takes on the process's flags, and refuses this one.
    const inherits = !process.execArgv.some((flag) => flag.startsWith('--input-type'));
    const resourceLimits = { maxYoungGenerationSizeMb: 4 };
    this.#worker = new Worker(WORKER_URL, {
      workerData: plan,
      resourceLimits,
      ...(!inherits && { execArgv: [] }),
    });
  }

  /** The port for one life of a shard. */
  attach(shard: number): MessagePort {
    const { port1, port2 } = new MessageChannel();
    this.#worker.postMessage({ kind: 'attach', shard, port: port1 } satisfies Command, [port1]);
    return port2;
  }

  /** From here on, an end without `close` is known as a crash. */
  begin(): Promise<void> {
    this.#worker.postMessage({ kind: 'begin' } satisfies Command);
    return this.#outcome();
  }

  /** Rejects if something is not saved. */
  async close(): Promise<void> {
    if (this.#worker.threadId < 0) throw new Error('the storage thread has died');
    this.#worker.postMessage({ kind: 'close' } satisfies Command);
    try {
      await this.#outcome(AbortSignal.timeout(CLOSE_TIMEOUT_MS));
    } finally {
      void this.#worker.terminate();
    }
  }

  async #outcome(signal?: AbortSignal): Promise<void> {
    const [{ failure }] = (await once(this.#worker, 'message', { signal })) as [Outcome];
    if (failure !== undefined) throw new Error(failure);
  }
}
