/** How often a shard ticks its actors. */
export const TICK_MS = 250;

/** Time, chance and scheduling: all that the actors need of the world, so that a simulation can supply it. */
export interface Runtime {
  now(): number;
  random(): number;
  /** Runs `task` once the input at hand has been handled. */
  defer(task: () => void): void;
  /** Runs `task` after a delay. Returns a function that cancels it. */
  after(delayMs: number, task: () => void): () => void;
}

export const nodeRuntime: Runtime = {
  now: Date.now,
  random: Math.random,
  defer: (task) => void setImmediate(task),
  after(delayMs, task) {
    const timer = setTimeout(task, delayMs);
    return () => clearTimeout(timer);
  },
};
