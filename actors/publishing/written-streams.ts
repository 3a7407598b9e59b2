import type { RingcastError } from '../../core/errors.ts';

/** Streams in further topics of one connection end by their idle timeout, not by its disconnect. */
const MAX_TOPICS = 10_000;
const MAX_DAMAGED = 1000;

interface Written {
  /** Some message went with no wish for an answer. */
  isUnanswered: boolean;
  /** This connection wrote the attempt's opening. */
  hasOpened: boolean;
}

/** The streams that one connection is writing, and those of which it has lost a message. */
export class WrittenStreams {
  readonly #maxPerTopic: number;
  /** By topic and id. */
  readonly #open = new Map<string, Map<string, Written>>();
  #damaged: Map<string, RingcastError> | undefined;

  constructor(maxPerTopic: number) {
    this.#maxPerTopic = maxPerTopic;
  }

  get topics(): Iterable<string> {
    return this.#open.keys();
  }

  wrote(topic: string, id: string, isUnanswered: boolean, hasOpened: boolean): void {
    const ids = this.#open.get(topic);
    const written = ids?.get(id);
    if (written) {
      written.isUnanswered ||= isUnanswered;
      written.hasOpened ||= hasOpened;
    } else if (ids === undefined) {
      if (this.#open.size < MAX_TOPICS) this.#open.set(topic, new Map([[id, { isUnanswered, hasOpened }]]));
    } else if (ids.size < this.#maxPerTopic) {
      ids.set(id, { isUnanswered, hasOpened });
    }
  }

  hasOpened(topic: string, id: string): boolean {
    return this.#open.get(topic)?.get(id)?.hasOpened ?? false;
  }

  /** Returns whether it was open. */
  ended(topic: string, id: string): boolean {
    const ids = this.#open.get(topic);
    const wasOpen = ids?.delete(id) ?? false;
    if (ids?.size === 0) this.#open.delete(topic);
    return wasOpen;
  }

  /** The open streams whose producer would not know which of its messages was lost. */
  unanswered(isMeant: (topic: string) => boolean): [topic: string, id: string][] {
    return [...this.#open]
      .filter(([topic]) => isMeant(topic))
      .flatMap(([topic, ids]) =>
        [...ids].flatMap(([id, { isUnanswered }]): [string, string][] => (isUnanswered ? [[topic, id]] : [])),
      );
  }

  /** A message was lost before any had landed. */
  damage(topic: string, id: string, cause: RingcastError): void {
    const damaged = (this.#damaged ??= new Map<string, RingcastError>()).set(`${topic} ${id}`, cause);
    if (damaged.size > MAX_DAMAGED) damaged.delete(damaged.keys().next().value!);
  }

  takeDamage(topic: string, id: string): RingcastError | undefined {
    if (this.#damaged === undefined) return undefined;
    const key = `${topic} ${id}`;
    const cause = this.#damaged.get(key);
    if (this.#damaged.delete(key) && this.#damaged.size === 0) this.#damaged = undefined;
    return cause;
  }
}
