import { hashText } from '../hash.ts';

const SLOTS = 2 ** 19;
/** A wildcard with a longer literal beginning is judged by this many segments of it. */
const MAX_PREFIX_SEGMENTS = 3;

/** A time for each of any number of topics, in a fixed size. It may give too late a time, but never too early a one. */
export class NameSketch {
  /** Secret, or a user could search for names that share their slots with another's topic. */
  readonly #seeds: readonly number[];
  /** In seconds, rounded up. Each slot has the latest time of the names and prefixes that hash to it. */
  #slots: Uint32Array | undefined;

  constructor(random: () => number) {
    this.#seeds = [random(), random()].map((fraction) => Math.floor(fraction * 2 ** 32));
  }

  add(topic: string, timestamp: number): void {
    const slots = (this.#slots ??= new Uint32Array(SLOTS));
    for (const key of [topic, ...prefixesOf(topic)]) {
      for (const seed of this.#seeds) {
        const slot = hashText(key, seed) % SLOTS;
        slots[slot] = Math.max(slots[slot]!, Math.ceil(timestamp / 1000));
      }
    }
  }

  /** Whether this topic, or one that this wildcard matches, may have a time after `since`. */
  mayHave(name: string, since: number): boolean {
    const slots = this.#slots;
    const key = name.includes('*') ? prefixesOf(name.slice(0, name.indexOf('*'))).at(-1)! : name;
    return (
      slots !== undefined && this.#seeds.every((seed) => slots[hashText(key, seed) % SLOTS]! * 1000 > since)
    );
  }
}

/** For `a.b.c`: the empty prefix, `a.` and `a.b.`. */
function prefixesOf(name: string): string[] {
  const prefixes = [''];
  for (const segment of name.split('.').slice(0, -1).slice(0, MAX_PREFIX_SEGMENTS))
    prefixes.push(`${prefixes.at(-1)}${segment}.`);
  return prefixes;
}
