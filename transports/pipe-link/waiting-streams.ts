/** A wait this long is no passing stall. */
const BEHIND_MS = 20;
/** By then a stream's next record has come, if its backend gathers as the SDKs do. */
const OVERDUE_MS = 50;

export interface WaitingStream {
  /** Nothing is to be gained by its waiting longer. */
  readonly isRipe: boolean;
}

/**
 * The order in which a link's streams are served: by arrival, until the shard is behind.
 *
 * It then keeps up by serving two records of a stream as one, for which that stream must wait. In order of
 * arrival all would wait, and then fall due together, faster than they can be served. So the newest go first
 * while the oldest waits for its next record: only as many wait as must, and they fall due evenly.
 */
export class WaitingStreams<Stream extends WaitingStream> {
  #streams: Stream[] = [];
  #arrivals: number[] = [];
  #oldest = 0;
  /** Until none is left. */
  #isBehind = false;

  get count(): number {
    return this.#streams.length - this.#oldest;
  }

  add(stream: Stream, now: number): void {
    if (this.count === 0) this.#isBehind = false;
    this.#streams.push(stream);
    this.#arrivals.push(now);
  }

  take(now: number): Stream | undefined {
    if (this.count === 0) return undefined;
    const oldest = this.#streams[this.#oldest]!;
    const waitedMs = now - this.#arrivals[this.#oldest]!;
    this.#isBehind ||= waitedMs >= BEHIND_MS;
    if (this.#isBehind && waitedMs < OVERDUE_MS && !oldest.isRipe) {
      this.#arrivals.pop();
      return this.#streams.pop();
    }
    if (++this.#oldest > this.count) {
      this.#streams = this.#streams.slice(this.#oldest);
      this.#arrivals = this.#arrivals.slice(this.#oldest);
      this.#oldest = 0;
    }
    return oldest;
  }
}
