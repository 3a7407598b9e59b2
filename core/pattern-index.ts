import { matchesSegments } from './topic.ts';

interface Entry<Value> {
  readonly segments: readonly string[];
  /** The literal segment under which it is filed; empty if it has none. */
  readonly key: string;
  readonly values: Set<Value>;
}

/**
 * Finds the values whose patterns match a topic. Each pattern is filed under the rarest of its literal
 * segments, so a topic is compared only with those that share a segment with it.
 */
export class PatternIndex<Value> {
  readonly #byPattern = new Map<string, Entry<Value>>();
  readonly #byKey = new Map<string, Set<Entry<Value>>>();

  get isEmpty(): boolean {
    return this.#byPattern.size === 0;
  }

  get patterns(): string[] {
    return [...this.#byPattern.keys()];
  }

  has(pattern: string): boolean {
    return this.#byPattern.has(pattern);
  }

  values(): Set<Value> {
    return new Set([...this.#byPattern.values()].flatMap(({ values }) => [...values]));
  }

  add(pattern: string, value: Value): void {
    (this.#byPattern.get(pattern) ?? this.#file(pattern)).values.add(value);
  }

  /** Returns whether that was the pattern's last value. */
  delete(pattern: string, value: Value): boolean {
    const entry = this.#byPattern.get(pattern);
    if (!entry?.values.delete(value) || entry.values.size > 0) return false;
    const filed = this.#byKey.get(entry.key)!;
    this.#byPattern.delete(pattern);
    filed.delete(entry);
    if (filed.size === 0) this.#byKey.delete(entry.key);
    return true;
  }

  match(topic: string): Set<Value> {
    const segments = topic.split('.');
    const found = new Set<Value>();
    for (const key of new Set(segments).add('')) {
      for (const entry of this.#byKey.get(key) ?? [])
        if (matchesSegments(entry.segments, segments)) for (const value of entry.values) found.add(value);
    }
    return found;
  }

  #file(pattern: string): Entry<Value> {
    const segments = pattern.split('.');
    const crowdOf = (key: string): number => (key === '' ? Infinity : (this.#byKey.get(key)?.size ?? 0));
    // Of equals the later, since a name begins with what many share.
    const key = segments.reduce(
      (rarest, segment) => (segment[0] !== '*' && crowdOf(segment) <= crowdOf(rarest) ? segment : rarest),
      '',
    );
    const entry = { segments, key, values: new Set<Value>() };
    this.#byPattern.set(pattern, entry);
    this.#byKey.set(key, (this.#byKey.get(key) ?? new Set<Entry<Value>>()).add(entry));
    return entry;
  }
}
