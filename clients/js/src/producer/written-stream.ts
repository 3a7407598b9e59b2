import { canWaitOut, RingcastError } from '../error.ts';
import type { Frame, Receipt } from '../protocol.ts';

interface Missing {
  frame: Frame;
  error: RingcastError;
  number: number;
  /** The messages up to this one were published before the caller could know. */
  toldAfter: number;
}

/**
 * What became of one attempt's messages. One that failed is lost if another overtakes it. A caller that was told in
 * time may publish it again instead; or leave it out, if the server would never take it.
 */
export class WrittenStream {
  loss?: RingcastError;
  usedAt = Date.now();
  readonly unanswered = new Set<Promise<unknown>>();
  #count = 0;
  #lastLanded = 0;
  #epoch?: string;
  #missing?: Missing;

  /** Numbers a message as it is published. */
  next(): number {
    this.usedAt = Date.now();
    return ++this.#count;
  }

  follow(frame: Frame, number: number, call: Promise<Receipt>): void {
    const answered: Promise<unknown> = call
      .then(
        (receipt) => this.#landed(frame, number, receipt),
        (cause) => this.#failed(frame, number, cause),
      )
      .then(() => this.unanswered.delete(answered));
    this.unanswered.add(answered);
  }

  /** This message follows all that have been answered. */
  pass(frame: Frame, number: number): void {
    const missing = this.#missing;
    if (!missing || number < missing.number) return;
    const isMended = !canWaitOut(missing.error) || repeats(frame, missing.frame);
    if (number <= missing.toldAfter || !isMended) this.loss ??= missing.error;
    this.#missing = undefined;
  }

  #landed(frame: Frame, number: number, { epoch }: Receipt): void {
    this.#lastLanded = number;
    this.pass(frame, number);
    if ((this.#epoch ??= epoch) !== epoch)
      this.loss ??= new RingcastError('unavailable', "the server lost the stream's log");
  }

  #failed(frame: Frame, number: number, cause: unknown): void {
    const error =
      cause instanceof RingcastError ? cause : new RingcastError('timeout', 'its call was aborted');
    if (number < this.#lastLanded) this.loss ??= error;
    else this.#missing ??= { frame, error, number, toldAfter: this.#count };
  }
}

/** A retry may have gathered more text meanwhile. */
function repeats(frame: Frame, failed: Frame): boolean {
  const textOf = ({ data }: Frame) => String(data.content ?? '');
  return frame.message_type === failed.message_type && textOf(frame).startsWith(textOf(failed));
}
