import type { Message, Position } from '../protocol.ts';

/** Where a subscription stands. It is plain JSON, so it can be stored and resumed from later. */
export interface Checkpoint {
  positions: Record<string, Position>;
  watermark?: number;
}

/** A wildcard can meet any number of topics. The watermark covers those that are forgotten or not sent. */
const MAX_REMEMBERED = 10_000;
const MAX_SENT = 1000;

export class Cursor {
  since?: number;
  watermark?: number;
  /** Least recently moved first. */
  #positions: Map<string, Position>;

  constructor(since?: number, from?: Checkpoint) {
    this.since = since;
    this.watermark = from?.watermark;
    this.#positions = new Map(Object.entries(from?.positions ?? {}));
  }

  checkpoint(): Checkpoint {
    return {
      positions: Object.fromEntries([...this.#positions].slice(-MAX_SENT)),
      watermark: this.watermark,
    };
  }

  /** The fields of a `subscribe` that ask for what is missing. */
  request(): object {
    // An empty `resume` would ask a wildcard for all its history.
    const resume = this.#positions.size ? this.checkpoint().positions : undefined;
    return { since: this.since, resume, resume_since: this.watermark };
  }

  hasSeen({ topic, epoch, offset }: Message): boolean {
    const last = this.#positions.get(topic);
    return !!last && last.epoch === epoch && offset! <= last.offset;
  }

  advance(topic: string, { epoch, offset, partial }: Partial<Position>): void {
    if (epoch === undefined) return;
    const positions = this.#positions;
    positions.delete(topic);
    positions.set(topic, { epoch, offset: offset!, partial });
    if (positions.size > MAX_REMEMBERED) positions.delete(positions.keys().next().value!);
  }
}
