import { ByteWriter } from '../../core/bytes/byte-writer.ts';
import type { Message } from '../../core/message.ts';

const out = new ByteWriter(64 * 1024);

/** How a transport writes a message when the bytes are the same for every reader. */
export class Framing {
  readonly #frame: (message: Message, out: ByteWriter) => void;
  #batch: readonly Message[] | undefined;
  #chunk: Buffer = out.take();

  /** `frame` reserves its own room. It may write nothing. */
  constructor(frame: (message: Message, out: ByteWriter) => void) {
    this.#frame = frame;
  }

  one(message: Message): Buffer {
    this.#frame(message, out);
    return out.take();
  }

  /** Frames a batch for its first reader. The others get the same bytes. */
  all(batch: readonly Message[]): Buffer {
    if (batch === this.#batch) return this.#chunk;
    for (let index = 0; index < batch.length; index++) this.#frame(batch[index]!, out);
    this.#batch = batch;
    return (this.#chunk = out.take());
  }
}
