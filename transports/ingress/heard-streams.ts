import type { IngressStream } from './draft.ts';

const MAX_TOPICS = 10_000;
const MAX_PER_TOPIC = 1000;

export interface Heard extends IngressStream {
  heardAt: number;
  /** Some of it may have been published while this host was not listening. */
  isDoubted: boolean;
  /** Its readers have been told that it failed. */
  isLost: boolean;
}

/**
 * The streams that are open on the channels. Their topics know of others, as what waits to enter differs from host to
 * host, while this is the same on all at the same arrival.
 */
export class HeardStreams {
  readonly #idleMs: number;
  /** By topic and id. The least recently heard come first. */
  readonly #topics = new Map<string, Map<string, Heard>>();

  constructor(idleMs: number) {
    this.#idleMs = idleMs;
  }

  get({ topic, id }: IngressStream, now: number): Heard | undefined {
    const heard = this.#topics.get(topic)?.get(id);
    return heard && now - heard.heardAt < this.#idleMs ? heard : undefined;
  }

  /** Those of one topic, or of all. */
  list(now: number, topic?: string): Heard[] {
    const topics = topic === undefined ? [...this.#topics.values()] : [this.#topics.get(topic)];
    return topics
      .flatMap((streams) => [...(streams?.values() ?? [])])
      .filter((heard) => this.get(heard, now));
  }

  add(heard: Heard): void {
    const streams = this.#topics.get(heard.topic) ?? new Map<string, Heard>();
    renew(streams, heard.id, heard, MAX_PER_TOPIC);
    renew(this.#topics, heard.topic, streams, MAX_TOPICS);
    // A few at a time, so that streams which never end do not pile up.
    const [oldest] = this.#topics.values().next().value!.values();
    if (heard.heardAt - oldest!.heardAt >= this.#idleMs) this.delete(oldest!);
  }

  delete({ topic, id }: IngressStream): void {
    const streams = this.#topics.get(topic);
    if (streams?.delete(id) && streams.size === 0) this.#topics.delete(topic);
  }
}

function renew<Value>(map: Map<string, Value>, key: string, value: Value, maxSize: number): void {
  map.delete(key);
  if (map.set(key, value).size > maxSize) map.delete(map.keys().next().value!);
}
