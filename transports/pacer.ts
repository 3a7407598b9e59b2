import type { EventEmitter } from 'node:events';

/** For tasks whose cost varies, or on a core that others use too. */
export const TURN_MS = 5;

/**
 * Starts only so many tasks in one turn of the event loop, so that deliveries go on between them.
 * Each source's tasks start in order, and sources take turns.
 */
export class Pacer {
  waitingCount = 0;
  readonly #perTurn: number;
  readonly #turnMs: number;
  /** The source whose turn is next comes first. */
  readonly #waiting = new Map<string, Set<() => void>>();
  #started = 0;
  #turnEndsAt = 0;

  /** With `turnMs`, it also stops so long after the turn's first task. */
  constructor(perTurn: number, turnMs = Infinity) {
    this.#perTurn = perTurn;
    this.#turnMs = turnMs;
  }

  /** Whether a task would have to wait. */
  get isFull(): boolean {
    return this.waitingCount > 0 || this.#isSpent;
  }

  run(task: () => void, source = ''): void {
    if (!this.isFull) return this.#start(task);
    this.waitingCount++;
    if (this.#waiting.get(source)?.add(task) === undefined) this.#waiting.set(source, new Set([task]));
  }

  /** Lets go of a task that still waits, and so of all that it holds. */
  cancel(task: () => void, source = ''): void {
    const tasks = this.#waiting.get(source);
    if (!tasks?.delete(task)) return;
    this.waitingCount--;
    if (tasks.size === 0) this.#waiting.delete(source);
  }

  /** Resolves in the caller's turn. */
  turn(source?: string): Promise<void> {
    return new Promise((resolve) => this.run(resolve, source));
  }

  get #isSpent(): boolean {
    return this.#started === this.#perTurn || (this.#started > 0 && performance.now() > this.#turnEndsAt);
  }

  #start(task: () => void): void {
    if (this.#started++ === 0) {
      this.#turnEndsAt = performance.now() + this.#turnMs;
      setImmediate(this.#nextTurn);
    }
    task();
  }

  readonly #nextTurn = (): void => {
    this.#started = 0;
    for (const [source, tasks] of this.#waiting) {
      if (this.#isSpent) return;
      const task = tasks.values().next().value!;
      this.cancel(task, source);
      if (this.#waiting.delete(source)) this.#waiting.set(source, tasks);
      this.#start(task);
    }
  };
}

/** For a task that may wait long. Once the socket has closed it does nothing, and keeps none of its reads alive. */
export function whileOpen(socket: EventEmitter, task: (() => void) | undefined): () => void {
  socket.once('close', () => (task = undefined));
  return () => task?.();
}

/** The first tokens of readers. A REST request never waits here: its client may leave as soon as it has sent it. */
export const openings = new Pacer(32);
/** When a proxy restarts, all its connections end in one turn, and each has topics to leave. */
export const closings = new Pacer(64, TURN_MS);
