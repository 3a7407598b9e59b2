import { FairQueue } from '../core/limits/fair-queue.ts';
import { isUser, type Tenant } from '../core/limits/shares.ts';
import type { Runtime } from './runtime.ts';

/** How much of one tenant's work goes into one turn of the event loop. */
const TURN_MS = { user: 5, service: 25 };
/** How much a user who has been quiet may have done at full speed. */
const BURST_MS = 2000;
/** A user that is this far ahead of its share is heavy, and rests after each turn that it has filled or that was slow. */
const HEAVY_MS = 300;
const MAX_REST_MS = 500;
/** Before it is known to be heavy, a user that has filled a slow turn rests as long, or fully if so many tasks wait. */
const BACKLOG = 8;
const SLOW_TURN_MS = 15;

/** Estimates for work that ends later or on another shard, and so cannot be timed. */
export const WORK_MS = {
  turn: TURN_MS.user,
  frame: 0.02,
  verdict: 0.02,
  request: 0.3,
  /** Taking one up, and closing it. */
  socket: 0.5,
  /** A call to `AUTHZ_URL`. */
  inquiry: 1,
  /** A post to `WEBHOOK_URL`. */
  event: 0.25,
  /** Taking them from a socket, whatever becomes of them. */
  received: (count: number): number => count / 50_000,
  /** Handing them to a socket. */
  sent: (count: number): number => count / 500_000,
  /** Collecting the several copies that are made of them. */
  replayed: (count: number): number => count / 100_000,
  bytes: (count: number): number => count / 15_000,
  /** Of a model's answer, which may hold a token in every few. */
  piped: (count: number): number => count / 5000,
  topic: (name: string): number => 0.15 + name.length / 250,
};

/** Others decide what a user's readers are sent. So that has turns of its own, and holds up none of its requests. */
export function readersOf(tenant: Tenant): Tenant {
  return `${tenant} reading`;
}

interface Lane {
  readonly isUser: boolean;
  turn: number;
  /** In that turn. */
  spentMs: number;
  /** When its share of the time will have made up for all that it has used. */
  evenAt: number;
  restsUntil: number;
  /** A task is under way, whose time is not known yet. */
  isRunning: boolean;
  readonly waiting: (() => void)[];
}

/**
 * Shares out a shard's time. A tenant's work runs in order, a few milliseconds in each turn of the event
 * loop, so nobody waits for more than that of anybody else's. Over a longer time a user gets its share.
 */
export class Turns {
  readonly #runtime: Runtime;
  readonly #userShare: number;
  readonly #beforeWaiting: () => void;
  readonly #lanes = new Map<Tenant, Lane>();
  readonly #waiting = new Set<Lane>();
  readonly #replays = new FairQueue({ atOnce: Infinity, perUser: 1 });
  /** The users that have filled this turn, and the heavy ones that have worked in it. */
  readonly #mayRest = new Set<Lane>();
  #turn = 0;
  #turnOpenedAt = 0;
  #isTurnOpen = false;
  #isWakeDue = false;

  /**
   * `userShare` is a user's part of the time. At 1 users still take turns, but may use all that others leave.
   * `beforeWaiting` is for what should go ahead of the work that has had to wait.
   */
  constructor(runtime: Runtime, userShare: number, beforeWaiting: () => void) {
    this.#runtime = runtime;
    this.#userShare = userShare;
    this.#beforeWaiting = beforeWaiting;
  }

  /** Charges work that is about to be done. Returns what it must wait for first, if anything. */
  take(tenant: Tenant, costMs: number): Promise<void> | undefined {
    const lane = this.#laneOf(tenant);
    if (lane.waiting.length === 0 && this.#mayWork(lane)) return void this.#charge(lane, costMs);
    return new Promise((resolve) => this.#wait(lane, () => resolve(this.#charge(lane, costMs))));
  }

  /** Runs a task in the tenant's turn, which may be now, and charges the time that it took. */
  run(tenant: Tenant, task: () => void): void {
    const lane = this.#laneOf(tenant);
    const timed = (): void => {
      const startedAt = this.#runtime.now();
      lane.isRunning = true;
      try {
        task();
      } finally {
        lane.isRunning = false;
      }
      this.#charge(lane, WORK_MS.frame + Math.max(0, this.#runtime.now() - startedAt));
    };
    if (lane.waiting.length === 0 && !lane.isRunning && this.#mayWork(lane)) timed();
    else this.#wait(lane, timed);
  }

  /** Whether a user's work should wait for a later turn. Costs little for one that has done nothing of late. */
  isSpent(tenant: Tenant): boolean {
    const lane = this.#lanes.get(tenant);
    return lane !== undefined && lane.isUser && !this.#mayWork(lane);
  }

  /** Charges the time since `startedAt`, and returns the present. The clock's steps even out over many calls. */
  spendSince(tenant: Tenant, startedAt: number): number {
    const now = this.#runtime.now();
    if (now > startedAt) this.spend(tenant, now - startedAt);
    return now;
  }

  /** Charges work that has been done. */
  spend(tenant: Tenant, costMs: number): void {
    this.#charge(this.#laneOf(tenant), costMs);
  }

  /** A user gathers one replay at a time, since each may hold megabytes that are in no budget yet. */
  replaying<Value>(tenant: Tenant, task: () => Promise<Value>): Promise<Value> {
    return isUser(tenant) ? this.#replays.run(tenant, task) : task();
  }

  /** How long a user should put off new work that can be refused: 0 unless most of its burst is spent. */
  backoffMs(tenant: Tenant): number {
    const evenAt = this.#lanes.get(tenant)?.evenAt ?? 0;
    return Math.max(0, Math.ceil(evenAt - this.#runtime.now() - (BURST_MS * 0.75) / this.#userShare));
  }

  /** Forgets the tenants that owe nothing. */
  tick(now: number): void {
    for (const [tenant, lane] of this.#lanes)
      if (lane.evenAt <= now && lane.waiting.length === 0) this.#lanes.delete(tenant);
  }

  #laneOf(tenant: Tenant): Lane {
    let lane = this.#lanes.get(tenant);
    if (lane === undefined) {
      lane = {
        isUser: isUser(tenant),
        turn: -1,
        spentMs: 0,
        evenAt: 0,
        restsUntil: 0,
        isRunning: false,
        waiting: [],
      };
      this.#lanes.set(tenant, lane);
    }
    return lane;
  }

  #mayWork(lane: Lane): boolean {
    const hasTurn = lane.turn !== this.#turn || lane.spentMs < (lane.isUser ? TURN_MS.user : TURN_MS.service);
    return hasTurn && !this.#isOverdrawn(lane);
  }

  #isOverdrawn({ evenAt, restsUntil }: Lane): boolean {
    if (evenAt === 0) return false;
    const now = this.#runtime.now();
    return now < restsUntil || evenAt - now > BURST_MS / this.#userShare;
  }

  #isHeavy({ evenAt }: Lane, now: number): boolean {
    return evenAt - now > HEAVY_MS / this.#userShare;
  }

  #charge(lane: Lane, costMs: number): void {
    lane.spentMs = (lane.turn === this.#turn ? lane.spentMs : 0) + costMs;
    lane.turn = this.#turn;
    this.#openTurn();
    if (!lane.isUser || this.#userShare >= 1) return;
    const now = this.#runtime.now();
    lane.evenAt = Math.max(lane.evenAt, now) + costMs / this.#userShare;
    if (lane.spentMs >= TURN_MS.user || this.#isHeavy(lane, now)) this.#mayRest.add(lane);
  }

  #wait(lane: Lane, task: () => void): void {
    lane.waiting.push(task);
    this.#waiting.add(lane);
    this.#openTurn();
  }

  /** By what the turn really took, which includes what estimates leave out, such as collecting the garbage. */
  #rest(): void {
    const now = this.#runtime.now();
    const tookMs = now - this.#turnOpenedAt;
    const isSlow = tookMs > SLOW_TURN_MS;
    const fullMs = tookMs * (1 / this.#userShare - 1);
    for (const lane of this.#mayRest) {
      const isHeavy = this.#isHeavy(lane, now);
      if (!isSlow && !(isHeavy && lane.spentMs >= TURN_MS.user)) continue;
      const restMs = isHeavy || lane.waiting.length >= BACKLOG ? fullMs : tookMs;
      lane.restsUntil = Math.max(lane.restsUntil, now + Math.min(MAX_REST_MS, restMs));
    }
    this.#mayRest.clear();
  }

  readonly #openTurn = (): void => {
    if (this.#isTurnOpen) return;
    this.#isTurnOpen = true;
    this.#turnOpenedAt = this.#runtime.now();
    this.#runtime.defer(this.#nextTurn);
  };

  readonly #nextTurn = (): void => {
    if (this.#waiting.size > 0) this.#beforeWaiting();
    this.#isTurnOpen = false;
    this.#turn++;
    if (this.#mayRest.size > 0) this.#rest();
    for (const lane of this.#waiting) {
      while (lane.waiting.length > 0 && this.#mayWork(lane)) lane.waiting.shift()!();
      if (lane.waiting.length === 0) this.#waiting.delete(lane);
    }
    if (this.#waiting.size === 0 || this.#isTurnOpen || this.#isWakeDue) return;
    this.#isWakeDue = true;
    this.#runtime.after(TURN_MS.user, () => {
      this.#isWakeDue = false;
      this.#openTurn();
    });
  };
}
