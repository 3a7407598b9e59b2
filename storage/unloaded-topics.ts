import type { ByteReader } from '../core/bytes/byte-reader.ts';
import { matchesSegments } from '../core/topic.ts';
import { KIND, type LoadedRow, passRow, readerOf, readRow } from './rows.ts';

const CHUNK_STRIDE = 2 ** 32;

/** The rows that a shard started with, by topic, until each topic is made from them. */
export class UnloadedTopics {
  /** The rows that are no part of a log. */
  readonly facts: LoadedRow[] = [];
  #chunks: ByteReader[];
  /** Where each row begins, as a chunk and an index in one number: there may be a million. */
  readonly #places = new Map<string, number[]>();

  constructor(chunks: readonly Uint8Array[]) {
    this.#chunks = chunks.map(readerOf);
    for (const [chunk, input] of this.#chunks.entries()) {
      // A topic's rows are often neighbours.
      let [lastTopic, places] = ['', [] as number[]];
      while (input.index < input.buffer.length) {
        const place = chunk * CHUNK_STRIDE + input.index;
        const { id, kind, topic, bodyStart } = passRow(input);
        if (kind === KIND.fact) {
          this.facts.push({ id, kind, topic, body: input.buffer.subarray(bodyStart, input.index) });
          continue;
        }
        const known = topic === lastTopic ? places : this.#places.get(topic);
        if (known) (places = known).push(place);
        else this.#places.set(topic, (places = [place]));
        lastTopic = topic;
      }
    }
  }

  get count(): number {
    return this.#places.size;
  }

  /** Oldest first. Those that are taken meanwhile are left out. */
  names(): MapIterator<string> {
    return this.#places.keys();
  }

  matching(pattern: string): string[] {
    const [segments, prefix] = [pattern.split('.'), pattern.slice(0, pattern.indexOf('*'))];
    return [...this.names()].filter(
      (topic) => topic.startsWith(prefix) && matchesSegments(segments, topic.split('.')),
    );
  }

  take(topic: string): LoadedRow[] | undefined {
    const rows = this.#places.get(topic)?.map((place) => {
      const input = this.#chunks[Math.floor(place / CHUNK_STRIDE)]!;
      input.index = place % CHUNK_STRIDE;
      return readRow(input);
    });
    if (rows !== undefined) this.#places.delete(topic);
    if (this.count === 0 && this.#chunks.length > 0) this.#chunks = [];
    return rows;
  }
}
