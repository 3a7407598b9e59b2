import { ByteWriter } from '../../core/bytes/byte-writer.ts';

/**
 * Where a thread frames its messages. Once the sockets have taken everything, the next frames go over the
 * same bytes, which are still in the processor's cache. Fresh slabs at the rate of a busy shard would
 * also bring on a full collection every second.
 */
class FrameMemory {
  readonly out = new ByteWriter(256 * 1024);
  /** Changes whenever earlier chunks may be overwritten. */
  generation = 0;
  #borrowers = 0;
  #isHeld = false;
  #freeSlab = this.out.buffer;
  #freeStart = 0;

  /** An outbox has begun to gather chunks. */
  borrow(): void {
    this.#borrowers++;
  }

  /** It has written them. If the write is still `pending`, they must stay as they are for good. */
  giveBack(write: 'pending' | 'complete'): void {
    this.#borrowers--;
    this.#isHeld ||= write === 'pending';
  }

  reuse(): void {
    const { out } = this;
    if (this.#borrowers > 0) return;
    if (this.#isHeld) this.#freeStart = out.end;
    else if (this.#freeSlab !== out.buffer) this.#freeStart = 0;
    this.#freeSlab = out.buffer;
    this.#isHeld = false;
    out.start = out.end = this.#freeStart;
    this.generation++;
  }
}

export const frameMemory = new FrameMemory();
