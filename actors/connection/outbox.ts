import type { Writable } from 'node:stream';
import { ownCopy } from '../../core/bytes/byte-writer.ts';
import type { Budget, Holder } from '../../core/limits/budget.ts';
import { type Claim, NOBODY, type Tenant } from '../../core/limits/shares.ts';
import type { Runtime } from '../runtime.ts';
import { readersOf, type Turns, WORK_MS } from '../turns.ts';
import { frameMemory } from './frame-memory.ts';

/** A flush may gather this much for one socket before it is written anyway. */
const MAX_GATHERED_BYTES = 256 * 1024;
/** What is charged for each small write that waits, for the objects that hold it. */
const WRITE_OVERHEAD_BYTES = 200;
const MAX_LINGERING_BYTES = 1024 * 1024;

export type Wire = Pick<Writable, 'write' | 'writableNeedDrain' | 'writableLength'> & {
  readonly destroyed?: boolean;
  once(event: 'drain' | 'close', listener: () => void): unknown;
  destroy?(): unknown;
};

/** Output that waits its turn. Each step writes a little. */
export interface Turn {
  readonly sizeBytes: number;
  readonly steps: Iterator<unknown>;
}

/** What writes a replay returns this if it takes long: a step for each message. */
export type Steps = Iterable<unknown>;

export interface OutboxHost {
  flushSoon(outbox: Outbox): void;
  /** What all the shard's readers have yet to take. */
  readonly backlogs: Budget;
  /** The most that may wait for one of them, besides its replays. */
  readonly slowReaderBytes: number;
  readonly turns: Turns;
  readonly runtime: Runtime;
}

export interface OutboxListener {
  readonly tenant?: Tenant;
  /** It holds too much. */
  overflowed(): void;
  /** A full socket has drained. */
  drained(): void;
  /** Writing for it has thrown. */
  failed?(thrown: unknown): void;
}

/** A connection's output: one write per flush, and a queue with a budget while the socket is full. */
export class Outbox implements Holder {
  listener: OutboxListener | undefined;
  readonly #host: OutboxHost;
  #wire: Wire | undefined;
  /** Kept apart from the rest, since one shared batch is the usual case and needs no array. */
  #first: Buffer | undefined;
  #rest: Buffer[] | undefined;
  #gatheredBytes = 0;
  #turns: Turn[] | undefined;
  #heldBytes = 0;
  #claim: Claim<Holder> | undefined;
  /** The part of `heldBytes` that was written to a full socket. */
  #forcedBytes = 0;
  /** The part of `heldBytes` that the reader asked for, and that so does not make it a slow one. */
  #replayBytes = 0;
  #replaying = false;
  #lastHadSeveral = false;
  #full = false;
  /** Its user has had its time for now. */
  #yielding = false;
  #readers: Tenant | undefined;

  constructor(host: OutboxHost, wire: Wire) {
    this.#host = host;
    this.#wire = wire;
  }

  /** Whether new messages must wait their turn. */
  get isBehind(): boolean {
    return this.#full || this.#turns !== undefined || this.#yielding;
  }

  get isYielding(): boolean {
    return this.#yielding;
  }

  /** Whether its output tends to come in several chunks, as from several topics. */
  get gathersSeveral(): boolean {
    return this.#lastHadSeveral || this.#rest !== undefined;
  }

  /** Writes with the next flush, ahead of anything that waits its turn. */
  write(chunk: Buffer): void {
    if (this.#wire === undefined || chunk.length === 0) return;
    if (this.#first === undefined) {
      this.#first = chunk;
      frameMemory.borrow();
      this.#host.flushSoon(this);
    } else {
      (this.#rest ??= [this.#first]).push(chunk);
    }
    this.#gatheredBytes += chunk.length;
    if (!this.#replaying) this.#flushIfLarge();
  }

  /** Runs `task` after all that waits already. */
  inTurn(task: () => unknown, sizeBytes = WRITE_OVERHEAD_BYTES): void {
    if (!this.isBehind) return this.guard(task);
    this.enqueue({ sizeBytes, steps: { next: () => ({ done: true, value: task() }) } });
    this.charge(sizeBytes);
  }

  /** Runs something that writes for this connection. If it throws, that ends this connection alone. */
  guard(task: () => unknown): void {
    try {
      task();
    } catch (thrown) {
      this.fail(thrown);
    }
  }

  fail(thrown: unknown): void {
    if (this.listener?.failed) this.listener.failed(thrown);
    else this.destroy();
  }

  destroy(): void {
    this.#wire?.destroy?.();
  }

  /** As `inTurn`, for history, whose steps are metered. It counts against all readers' budget until taken. */
  replay(task: () => Steps | undefined, sizeBytes: number): void {
    this.#replayBytes += sizeBytes;
    this.charge(sizeBytes);
    const isNext = !this.isBehind;
    this.enqueue({ sizeBytes: 0, steps: this.#replaySteps(task) });
    if (isNext) this.#takeTurns(this.#host.runtime.now());
    this.inTurn(() => {
      this.charge(-sizeBytes);
      this.#replayBytes -= sizeBytes;
    });
  }

  /** Resolves once the socket has taken every large replay; never, if it closes first. */
  replayed(): Promise<void> | undefined {
    return this.#replayBytes < MAX_GATHERED_BYTES
      ? undefined
      : new Promise((resolve) => this.inTurn(resolve));
  }

  /** The turn's size must have been charged. It is given back when the turn is over. */
  enqueue(turn: Turn): void {
    if (this.#wire === undefined) return;
    (this.#turns ??= []).push(turn);
    if (!this.#full && this.#turns.length === 1) this.#host.flushSoon(this);
  }

  charge(sizeBytes: number): void {
    if (this.#wire === undefined || sizeBytes === 0) return;
    this.#heldBytes += sizeBytes;
    const { backlogs, slowReaderBytes } = this.#host;
    this.#claim = backlogs.hold(this.listener?.tenant ?? NOBODY, this, this.#heldBytes, this.#claim);
    if (sizeBytes < 0) return;
    if (this.#heldBytes - this.#replayBytes > slowReaderBytes) this.listener?.overflowed();
    else backlogs.enforce(this.#claim);
  }

  /** A socket that holds a large replay is not waited for, or its closing would free nothing. */
  giveWay(): void {
    const wire = this.#wire;
    if (wire !== undefined && wire.writableLength > MAX_LINGERING_BYTES) this.destroy();
    this.listener?.overflowed();
  }

  /**
   * Call before and between steps of work that is for this reader alone, each time with the last result.
   * The time is charged to its user, and once that has had its turn the outbox is behind until the next.
   */
  meter(since?: number): number {
    const { turns, runtime } = this.#host;
    const tenant = this.#payer;
    const now = since === undefined ? runtime.now() : turns.spendSince(tenant, since);
    if (now === since || this.#yielding || !turns.isSpent(tenant)) return now;
    this.#yielding = true;
    turns.run(tenant, () => {
      this.#yielding = false;
      this.#host.flushSoon(this);
    });
    return now;
  }

  /** As `write`, and charges its user an estimate, since the bytes may leave only with the flush. */
  writeMetered(chunk: Buffer): void {
    this.#host.turns.spend(this.#payer, WORK_MS.sent(chunk.length));
    this.write(chunk);
  }

  /** Takes the turns that the socket has room for, then writes. */
  advance(): void {
    if (this.#turns !== undefined && !this.#full) this.#takeTurns(this.meter());
    this.flush();
  }

  flush(): void {
    const wire = this.#wire;
    if (wire === undefined || this.#first === undefined) return;
    const chunk = this.#rest === undefined ? this.#first : Buffer.concat(this.#rest, this.#gatheredBytes);
    this.#lastHadSeveral = this.#rest !== undefined;
    this.#first = this.#rest = undefined;
    this.#gatheredBytes = 0;
    // A chunk that has to wait would keep its whole slab alive.
    wire.write(wire.writableLength > 0 ? ownCopy(chunk) : chunk);
    frameMemory.giveBack(wire.writableLength > 0 ? 'pending' : 'complete');
    if (this.#full) {
      this.#forcedBytes += chunk.length + WRITE_OVERHEAD_BYTES;
      this.charge(chunk.length + WRITE_OVERHEAD_BYTES);
    } else if (wire.writableNeedDrain) {
      this.#full = true;
      wire.once('drain', () => this.#drained());
    }
  }

  /** Writes what was gathered, and drops what still waits its turn. */
  close(): void {
    const [wire, tenant] = [this.#wire, this.listener?.tenant ?? NOBODY];
    const { backlogs } = this.#host;
    this.listener = undefined;
    this.flush();
    backlogs.release(this.#claim);
    this.#wire = this.#turns = this.#claim = undefined;
    if (wire === undefined || wire.destroyed || wire.writableLength === 0) return;
    // What the socket still holds stays its user's until it closes, or else closing would be a way to hold more.
    const rest = backlogs.hold(tenant, { giveWay: () => wire.destroy?.() }, wire.writableLength);
    if (rest) wire.once('close', () => backlogs.release(rest));
  }

  /** Whose turns its work takes. A replay was asked for. */
  get #payer(): Tenant {
    const tenant = this.listener?.tenant;
    if (tenant === undefined) return NOBODY;
    return this.#replayBytes > 0 ? tenant : (this.#readers ??= readersOf(tenant));
  }

  #takeTurns(since: number): void {
    for (let at = since; this.#turns !== undefined && !this.#full && !this.#yielding; at = this.meter(at)) {
      const turns = this.#turns;
      try {
        if (!turns[0]!.steps.next().done) continue;
      } catch (thrown) {
        this.fail(thrown);
      }
      this.charge(-turns.shift()!.sizeBytes);
      if (turns.length === 0) this.#turns = undefined;
    }
  }

  /** Each step goes in one write, so that no part of it meets a full socket and counts as a slow reader's. */
  *#replaySteps(task: () => Steps | undefined): Generator<void> {
    let steps: Iterator<unknown> | undefined;
    for (;;) {
      this.#replaying = true;
      try {
        steps ??= (task() ?? [])[Symbol.iterator]();
        if (steps.next().done) return;
      } finally {
        this.#replaying = false;
        this.#flushIfLarge();
      }
      yield;
    }
  }

  #flushIfLarge(): void {
    if (this.#gatheredBytes >= MAX_GATHERED_BYTES) this.flush();
  }

  #drained(): void {
    this.#full = false;
    this.charge(-this.#forcedBytes);
    this.#forcedBytes = 0;
    this.listener?.drained();
    this.#host.flushSoon(this);
  }
}
