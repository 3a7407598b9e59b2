import type { ByteWriter } from '../../core/bytes/byte-writer.ts';
import { messagesOf } from '../../core/envelope.ts';
import type { Entry, Message } from '../../core/message.ts';
import type { Batch } from './batch.ts';
import { frameMemory } from './frame-memory.ts';

const { out } = frameMemory;

/** How a transport writes a message when the bytes are the same for every reader. A chunk must go to an outbox at once. */
export class Framing {
  readonly #frame: (message: Message, out: ByteWriter) => void;
  readonly #frameInPlace: ((entry: Entry, out: ByteWriter) => boolean) | undefined;
  #batch: Batch | undefined;
  #generation = 0;
  #chunk: Buffer = out.take();

  /**
   * Both reserve their own room, and may write nothing. `frameInPlace` writes the same as `frame` would
   * for an entry's messages, without their being encoded first; or else it returns false.
   */
  constructor(
    frame: (message: Message, out: ByteWriter) => void,
    frameInPlace?: (entry: Entry, out: ByteWriter) => boolean,
  ) {
    this.#frame = frame;
    this.#frameInPlace = frameInPlace;
  }

  one(message: Message): Buffer {
    discardUnfinished();
    this.#frame(message, out);
    return out.take();
  }

  /** Frames a batch for its first reader. The others get the same bytes. */
  all(batch: Batch): Buffer {
    if (batch === this.#batch && this.#generation === frameMemory.generation) return this.#chunk;
    discardUnfinished();
    for (const entry of batch.entries) {
      if (!this.#frameInPlace?.(entry, out))
        for (const message of messagesOf(entry)) this.#frame(message, out);
    }
    this.#batch = batch;
    this.#generation = frameMemory.generation;
    return (this.#chunk = out.take());
  }
}

/** A framing that threw has left part of a frame, which would begin the next reader's chunk. */
function discardUnfinished(): void {
  out.end = out.start;
}
