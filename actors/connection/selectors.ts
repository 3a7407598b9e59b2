import type { Filter } from '../../core/filter.ts';
import type { Span } from '../../core/history/piece.ts';
import { PatternTrie } from '../../core/pattern-trie.ts';
import { isWildcard } from '../../core/topic.ts';

/** The options that came with one subscribed name or wildcard. */
export interface Selector {
  readonly name: string;
  readonly joins: boolean;
  readonly filter: Filter | undefined;
  readonly throttleMs: number;
  /** `fully` if the reader keeps `partial` in its positions. */
  readonly merge: Span['merge'];
}

/** The names and wildcards that one connection has subscribed to. */
export class Selectors {
  readonly #byName = new Map<string, Selector>();
  /** Absent while there are no wildcards, as on most connections. */
  #trie: PatternTrie<string> | undefined;

  get size(): number {
    return this.#byName.size;
  }

  get names(): string[] {
    return [...this.#byName.keys()];
  }

  get hasWildcards(): boolean {
    return this.#trie !== undefined;
  }

  get isThrottled(): boolean {
    return [...this.#byName.values()].some(({ throttleMs }) => throttleMs > 0);
  }

  get(name: string): Selector | undefined {
    return this.#byName.get(name);
  }

  /** With no selector, forgets the name. */
  set(name: string, selector: Selector | undefined): void {
    if (selector) this.#byName.set(name, selector);
    else this.#byName.delete(name);
    if (!isWildcard(name)) return;
    const trie = this.#trie ?? new PatternTrie<string>();
    if (selector) trie.add(name, name);
    else trie.delete(name, name);
    this.#trie = trie.isEmpty ? undefined : trie;
  }

  wildcardsFor(topic: string): string[] {
    return [...(this.#trie?.match(topic) ?? [])];
  }

  /** The selectors that cover a topic. One that names it comes first. */
  for(topic: string): Selector[] {
    return [topic, ...this.wildcardsFor(topic)].flatMap((name) => this.#byName.get(name) ?? []);
  }
}
