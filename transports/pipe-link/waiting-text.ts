import { ByteWriter } from '../../core/bytes/byte-writer.ts';
import type { EventSink } from '../../formats/fast-path.ts';

/** Each addition moves what is there, so it must stay short. */
const MAX_BYTES = 1024;
const arena = new ByteWriter(16 * 1024);

/** The tokens of a stream that wait for its turn. Those of all streams share a slab, so waiting allocates nothing. */
export class WaitingText {
  #slab: Buffer | undefined;
  #start = 0;
  #end = 0;

  get isFull(): boolean {
    return this.#end - this.#start >= MAX_BYTES;
  }

  /** `bounds` has a start and an end for each token. */
  add(bytes: Buffer, bounds: readonly number[]): void {
    let sizeBytes = this.#end - this.#start;
    for (let at = 0; at < bounds.length; at += 2) sizeBytes += bounds[at + 1]! - bounds[at]!;
    arena.reserve(sizeBytes);
    if (this.#slab !== undefined) arena.range(this.#slab, this.#start, this.#end);
    for (let at = 0; at < bounds.length; at += 2) arena.range(bytes, bounds[at]!, bounds[at + 1]!);
    this.#slab = arena.buffer;
    this.#start = arena.start;
    this.#end = arena.start = arena.end;
  }

  moveTo(sink: EventSink): void {
    if (this.#end > this.#start) sink.writeTokens(this.#slab!, [this.#start, this.#end]);
    this.#slab = undefined;
    this.#start = this.#end = 0;
  }
}
