/** Starts only so many tasks in one turn of the event loop, in order, so that deliveries go on between them. */
export class Pacer {
  readonly #perTurn: number;
  readonly #waiting: (() => void)[] = [];
  #started = 0;

  constructor(perTurn: number) {
    this.#perTurn = perTurn;
  }

  get waitingCount(): number {
    return this.#waiting.length;
  }

  /** Whether a task would have to wait. */
  get isFull(): boolean {
    return this.#started === this.#perTurn;
  }

  run(task: () => void): void {
    if (this.isFull) return void this.#waiting.push(task);
    if (this.#started++ === 0) setImmediate(this.#nextTurn);
    task();
  }

  /** Resolves in the caller's turn. */
  turn(): Promise<void> {
    return new Promise((resolve) => this.run(resolve));
  }

  readonly #nextTurn = (): void => {
    this.#started = 0;
    for (const task of this.#waiting.splice(0, this.#perTurn)) this.run(task);
  };
}

/** The first tokens of readers. A REST request never waits here: its client may leave as soon as it has sent it. */
export const openings = new Pacer(32);
/** When a proxy restarts, all its connections end in one turn, and each has topics to leave. */
export const closings = new Pacer(64);
