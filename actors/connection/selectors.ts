import type { Filter } from '../../core/filter.ts';
import type { Span } from '../../core/history/piece.ts';
import { PatternIndex } from '../../core/pattern-index.ts';
import { isWildcard } from '../../core/topic.ts';

/** A name is held by the connection, its feed, its actor and the bridge. */
const NAME_COPIES = 4;
/** In comparisons of one segment. Between two `**`, each segment is a step on a wide number. */
const STEPS = { wildcard: 8, intricate: 16, filter: 64 };
/** Every shard indexes a wildcard. */
const STEP_BYTES = 128;

/** The options that came with one subscribed name or wildcard. */
export interface Selector {
  readonly name: string;
  readonly joins: boolean;
  readonly filter: Filter | undefined;
  readonly throttleMs: number;
  /** `fully` if the reader keeps `partial` in its positions. */
  readonly merge: Span['merge'];
}

/** One filter serves all the names of a subscribe, which may be a thousand. */
const filterBytes = new WeakMap<Filter, number>();

function bytesOf(filter: Filter): number {
  if (!filterBytes.has(filter)) filterBytes.set(filter, JSON.stringify(filter).length * 2);
  return filterBytes.get(filter)!;
}

/** What a selector takes of its user's shares. */
export function costOf({ name, filter }: Selector): { selectorBytes: number; matchSteps: number } {
  const selectorBytes = name.length * NAME_COPIES + (filter ? bytesOf(filter) : 0);
  if (!isWildcard(name)) return { selectorBytes, matchSteps: 0 };
  const isIntricate = name.indexOf('**') !== name.lastIndexOf('**');
  const matchSteps =
    STEPS.wildcard +
    name.split('.').length * (isIntricate ? STEPS.intricate : 1) +
    (filter ? STEPS.filter : 0);
  return { selectorBytes: selectorBytes + matchSteps * STEP_BYTES, matchSteps };
}

/** The names and wildcards that one connection has subscribed to. */
export class Selectors {
  selectorBytes = 0;
  matchSteps = 0;
  readonly #byName = new Map<string, Selector>();
  /** Absent while there are no wildcards, as on most connections. */
  #wildcards: PatternIndex<string> | undefined;

  get size(): number {
    return this.#byName.size;
  }

  get names(): string[] {
    return [...this.#byName.keys()];
  }

  get hasWildcards(): boolean {
    return this.#wildcards !== undefined;
  }

  get isThrottled(): boolean {
    return [...this.#byName.values()].some(({ throttleMs }) => throttleMs > 0);
  }

  get(name: string): Selector | undefined {
    return this.#byName.get(name);
  }

  /** With no selector, forgets the name. */
  set(name: string, selector: Selector | undefined): void {
    this.#count(this.#byName.get(name), -1);
    this.#count(selector, 1);
    if (selector) this.#byName.set(name, selector);
    else this.#byName.delete(name);
    if (!isWildcard(name)) return;
    const index = this.#wildcards ?? new PatternIndex<string>();
    if (selector) index.add(name, name);
    else index.delete(name, name);
    this.#wildcards = index.isEmpty ? undefined : index;
  }

  wildcardsFor(topic: string): string[] {
    return [...(this.#wildcards?.match(topic) ?? [])];
  }

  /** The selectors that cover a topic. One that names it comes first. */
  for(topic: string): Selector[] {
    const named = this.#byName.get(topic);
    const selectors = named ? [named] : [];
    if (this.hasWildcards)
      for (const name of this.wildcardsFor(topic)) selectors.push(this.#byName.get(name)!);
    return selectors;
  }

  #count(selector: Selector | undefined, sign: number): void {
    if (selector === undefined) return;
    const { selectorBytes, matchSteps } = costOf(selector);
    this.selectorBytes += sign * selectorBytes;
    this.matchSteps += sign * matchSteps;
  }
}
