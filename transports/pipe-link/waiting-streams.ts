/** By then a stream's next record has come, if its backend gathers as the SDKs do. */
export const OVERDUE_MS = 44;

/**
 * The order in which a link's streams are served: the newest first, unless one is overdue.
 *
 * A shard that cannot serve every record keeps up by serving two of a stream as one, for which that stream must
 * wait. In order of arrival all would wait, and then fall due together, faster than they can be served. This way
 * only as many wait as must, and they fall due evenly.
 */
export class WaitingStreams<Stream> {
  #streams: Stream[] = [];
  #dueAt: number[] = [];
  #oldest = 0;

  get count(): number {
    return this.#streams.length - this.#oldest;
  }

  add(stream: Stream, now: number): void {
    this.#streams.push(stream);
    this.#dueAt.push(now + OVERDUE_MS);
  }

  take(now: number): Stream | undefined {
    if (this.count === 0) return undefined;
    if (this.#dueAt[this.#oldest]! > now) {
      this.#dueAt.pop();
      return this.#tidied(this.#streams.pop());
    }
    return this.#tidied(this.#streams[this.#oldest++]);
  }

  #tidied(taken: Stream | undefined): Stream | undefined {
    if (this.#oldest <= this.count) return taken;
    this.#streams = this.#streams.slice(this.#oldest);
    this.#dueAt = this.#dueAt.slice(this.#oldest);
    this.#oldest = 0;
    return taken;
  }
}
