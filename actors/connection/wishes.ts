import type { Filter } from '../../core/filter.ts';
import type { Span } from '../../core/history/piece.ts';
import { PatternTrie } from '../../core/pattern-trie.ts';
import { isWildcard } from '../../core/topic.ts';

/** The options that came with one subscribed name or wildcard. */
export interface Wish {
  readonly name: string;
  readonly joins: boolean;
  readonly filter: Filter | undefined;
  readonly throttleMs: number;
  /** `fully` if the reader keeps `partial` in its positions. */
  readonly merge: Span['merge'];
}

/** The names and wildcards that one connection has subscribed to. */
export class Wishes {
  readonly #byName = new Map<string, Wish>();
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

  get(name: string): Wish | undefined {
    return this.#byName.get(name);
  }

  /** With no wish, forgets the name. */
  set(name: string, wish: Wish | undefined): void {
    if (wish) this.#byName.set(name, wish);
    else this.#byName.delete(name);
    if (!isWildcard(name)) return;
    const trie = this.#trie ?? new PatternTrie<string>();
    if (wish) trie.add(name, name);
    else trie.delete(name, name);
    this.#trie = trie.isEmpty ? undefined : trie;
  }

  wildcardsFor(topic: string): string[] {
    return [...(this.#trie?.match(topic) ?? [])];
  }

  /** The wishes that cover a topic. One that names it comes first. */
  for(topic: string): Wish[] {
    return [topic, ...this.wildcardsFor(topic)].flatMap((name) => this.#byName.get(name) ?? []);
  }
}
