import type { StreamTag } from '../../core/message.ts';
import { isOpeningType } from '../../core/streams/events.ts';

const MAX_HOLES = 1000;

/** A topic's attempts of which a message may not have landed. More text would follow a hole, so they can only fail. */
export class Holes {
  /** When each is forgotten. */
  readonly #until = new Map<string, number>();

  add({ id, producer }: StreamTag, until: number): void {
    this.#until.set(keyOf(id, producer), until);
    if (this.#until.size > MAX_HOLES) this.#until.delete(this.#until.keys().next().value!);
  }

  has(id: string, producer: string): boolean {
    return this.#until.has(keyOf(id, producer));
  }

  mend({ id, producer }: StreamTag): void {
    this.#until.delete(keyOf(id, producer));
  }

  /** Whether a message must be refused. An opening begins an attempt with no hole. */
  bars(type: string, stream: StreamTag): boolean {
    if (isOpeningType(type)) this.mend(stream);
    return this.has(stream.id, stream.producer) && type !== 'stream.error' && type !== 'stream.cancelled';
  }

  /** Returns whether none is left. */
  expire(now: number): boolean {
    for (const [key, until] of this.#until) if (until <= now) this.#until.delete(key);
    return this.#until.size === 0;
  }
}

function keyOf(id: string, producer: string): string {
  return `${id} ${producer}`;
}
