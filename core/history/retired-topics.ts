import { LRUCache } from 'lru-cache';
import { hashText } from '../hash.ts';
import { matchesSegments } from '../topic.ts';

const MAX_NAMES = 4096;
const SLOTS = 2 ** 19;
const SEEDS = [0x9e3779b9, 0x7f4a7c15];
/** A wildcard with a longer literal beginning is judged by this many segments of it. */
const MAX_PREFIX_SEGMENTS = 3;

/**
 * When each topic that has gone had its last message. The latest are known by name. Of the rest there is a
 * sketch of fixed size, which may give too late a time but never too early a one: a false gap, at worst.
 */
export class RetiredTopics {
  readonly #named = new LRUCache<string, number>({
    max: MAX_NAMES,
    dispose: (timestamp, topic, reason) => reason === 'evict' && this.#sketch(topic, timestamp),
  });
  /** In seconds, rounded up. Each slot has the latest time of the names and prefixes that hash to it. */
  #slots: Uint32Array | undefined;
  #latestSketched = -1;

  /** The time of the latest message of any topic that is no longer known by name. */
  get latestSketched(): number {
    return this.#latestSketched;
  }

  /** Those that are known by name, the earliest to go first. */
  named(): [topic: string, timestamp: number][] {
    return [...this.#named].reverse();
  }

  add(topic: string, timestamp: number): void {
    this.#named.set(topic, timestamp);
  }

  /** The time of a topic's last message, if its name is still known. */
  lastMessageAt(topic: string): number | undefined {
    return this.#named.get(topic);
  }

  /** The known names that match, and had messages after `since`. */
  lost(pattern: string, since: number): string[] {
    const segments = pattern.split('.');
    return [...this.#named]
      .filter(([topic, timestamp]) => timestamp > since && matchesSegments(segments, topic.split('.')))
      .map(([topic]) => topic);
  }

  /** Whether this topic, or one that this wildcard matches, may have had messages after `since` and lost its name. */
  mayHaveLost(name: string, since: number): boolean {
    if (since >= this.#latestSketched) return false;
    const key = name.includes('*') ? prefixesOf(name.slice(0, name.indexOf('*'))).at(-1)! : name;
    return SEEDS.every((seed) => this.#slots![hashText(key, seed) % SLOTS]! * 1000 > since);
  }

  #sketch(topic: string, timestamp: number): void {
    const slots = (this.#slots ??= new Uint32Array(SLOTS));
    this.#latestSketched = Math.max(this.#latestSketched, timestamp);
    for (const key of [topic, ...prefixesOf(topic)]) {
      for (const seed of SEEDS) {
        const slot = hashText(key, seed) % SLOTS;
        slots[slot] = Math.max(slots[slot]!, Math.ceil(timestamp / 1000));
      }
    }
  }
}

/** For `a.b.c`: the empty prefix, `a.` and `a.b.`. */
function prefixesOf(name: string): string[] {
  const prefixes = [''];
  for (const segment of name.split('.').slice(0, -1).slice(0, MAX_PREFIX_SEGMENTS))
    prefixes.push(`${prefixes.at(-1)}${segment}.`);
  return prefixes;
}
