import { isUser, type Tenant } from './shares.ts';

export interface Places {
  /** How many tasks run at once. */
  readonly atOnce: number;
  /** How many of them one user may have. */
  readonly perUser?: number;
  /** Further places, each for the only task of a tenant, so that a newcomer waits for nobody's backlog. */
  readonly spare?: number;
}

interface Lane {
  readonly tenant: Tenant;
  readonly most: number;
  running: number;
  readonly waiting: (() => void)[];
}

/** Runs so many tasks at once. Each tenant's start in order, and tenants take turns. */
export class FairQueue {
  readonly #places: Required<Places>;
  readonly #lanes = new Map<Tenant, Lane>();
  /** The lanes that wait only for a place, longest first. */
  readonly #ready = new Set<Lane>();
  #running = 0;

  constructor({ atOnce, perUser = atOnce, spare = 0 }: Places) {
    this.#places = { atOnce, perUser, spare };
  }

  async run<Value>(tenant: Tenant, task: () => Promise<Value>): Promise<Value> {
    const { atOnce, perUser, spare } = this.#places;
    let lane = this.#lanes.get(tenant);
    if (lane === undefined) {
      lane = { tenant, most: isUser(tenant) ? perUser : Infinity, running: 0, waiting: [] };
      this.#lanes.set(tenant, lane);
    }
    const mayStart = lane.waiting.length === 0 && lane.running < lane.most;
    if (mayStart && this.#running < atOnce + (lane.running === 0 ? spare : 0)) {
      this.#occupy(lane, 1);
    } else {
      if (lane.running < lane.most) this.#ready.add(lane);
      await new Promise<void>((start) => lane.waiting.push(start));
    }
    try {
      return await task();
    } finally {
      this.#finished(lane);
    }
  }

  #occupy(lane: Lane, change: number): void {
    lane.running += change;
    this.#running += change;
  }

  #finished(lane: Lane): void {
    this.#occupy(lane, -1);
    if (lane.waiting.length > 0) this.#ready.add(lane);
    else if (lane.running === 0) this.#lanes.delete(lane.tenant);
    for (const next of this.#ready) {
      if (this.#running >= this.#places.atOnce) return;
      this.#ready.delete(next);
      this.#occupy(next, 1);
      next.waiting.shift()!();
      if (next.waiting.length > 0 && next.running < next.most) this.#ready.add(next);
    }
  }
}
