import type { Writable } from 'node:stream';
import { ownCopy } from '../../core/bytes/byte-writer.ts';
import { frameMemory } from './frame-memory.ts';

/** A flush may gather this much for one socket before it is written anyway. */
const MAX_GATHERED_BYTES = 256 * 1024;
/** What is charged for each small write that waits, for the objects that hold it. */
const WRITE_OVERHEAD_BYTES = 200;

export type Wire = Pick<Writable, 'write' | 'writableNeedDrain' | 'writableLength'> & {
  once(event: 'drain', listener: () => void): unknown;
};

/** Output that waits its turn. Each step writes a little. */
export interface Turn {
  readonly sizeBytes: number;
  readonly steps: Iterator<unknown>;
}

export interface OutboxHost {
  flushSoon(outbox: Outbox): void;
  /** Notes a change in the bytes that an outbox holds back. Returns whether it holds too many. */
  chargeBacklog(changeBytes: number, heldBytes: number, replayBytes: number): boolean;
}

/** A connection's output: one write per flush, and a queue with a budget while the socket is full. */
export class Outbox {
  /** Told when the budget is spent, and when a full socket has drained. */
  listener: { overflowed(): void; drained(): void } | undefined;
  readonly #host: OutboxHost;
  #wire: Wire | undefined;
  /** Kept apart from the rest, since one shared batch is the usual case and needs no array. */
  #first: Buffer | undefined;
  #rest: Buffer[] | undefined;
  #gatheredBytes = 0;
  #turns: Turn[] | undefined;
  #heldBytes = 0;
  /** The part of `heldBytes` that was written to a full socket. */
  #forcedBytes = 0;
  /** The part of `heldBytes` that the reader asked for, and that so does not make it a slow one. */
  #replayBytes = 0;
  #replaying = false;
  #lastHadSeveral = false;
  #full = false;

  constructor(host: OutboxHost, wire: Wire) {
    this.#host = host;
    this.#wire = wire;
  }

  /** Whether new messages must wait their turn. */
  get isBehind(): boolean {
    return this.#full || this.#turns !== undefined;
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
  inTurn(task: () => void, sizeBytes = WRITE_OVERHEAD_BYTES): void {
    if (!this.isBehind) return task();
    this.enqueue({ sizeBytes, steps: { next: () => ({ done: true, value: task() }) } });
    this.charge(sizeBytes);
  }

  /** As `inTurn`, for history. It goes in one write, and counts against all readers' budget until taken. */
  replay(task: () => void, sizeBytes: number): void {
    this.#replayBytes += sizeBytes;
    this.charge(sizeBytes);
    this.inTurn(() => {
      this.#replaying = true;
      task();
      this.#replaying = false;
      this.#flushIfLarge();
    });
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
    if (this.#host.chargeBacklog(sizeBytes, this.#heldBytes, this.#replayBytes) && sizeBytes > 0)
      this.listener?.overflowed();
  }

  /** Takes the turns that the socket has room for, then writes. */
  advance(): void {
    while (this.#turns !== undefined && !this.#full) {
      const turns = this.#turns;
      if (!turns[0]!.steps.next().done) continue;
      this.charge(-turns.shift()!.sizeBytes);
      if (turns.length === 0) this.#turns = undefined;
    }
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
    this.listener = undefined;
    this.flush();
    this.charge(-this.#heldBytes);
    this.#wire = this.#turns = undefined;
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
