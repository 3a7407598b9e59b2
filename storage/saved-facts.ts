import type { Fact } from '../actors/bridge/journal.ts';
import type { Changes } from './changes.ts';
import { KIND } from './rows.ts';

/** The rows of a shard's facts, one each. There are never more than the caches that they mirror hold. */
export class SavedFacts {
  /** Since when, at most, there has been something to save, on the monotonic clock. */
  changedAt = Infinity;
  readonly #changes: Changes;
  readonly #rows = new Map<string, { id: number; expiresAt: number | undefined }>();
  readonly #unsaved = new Map<string, { topic: string; fact: Fact }>();

  constructor(changes: Changes) {
    this.#changes = changes;
  }

  load(id: number, body: Buffer): Fact {
    const fact = JSON.parse(body.toString()) as Fact;
    this.#rows.set(nameOf(fact), { id, expiresAt: fact.expiresAt });
    return fact;
  }

  remember(fact: Fact): void {
    if (this.#unsaved.size === 0) this.changedAt = performance.now();
    this.#unsaved.set(nameOf(fact), { topic: fact.key.split(' ', 1)[0]!, fact });
  }

  forget(fact: Pick<Fact, 'kind' | 'key'>): void {
    const name = nameOf(fact);
    this.#unsaved.delete(name);
    this.#remove(name);
  }

  expire(now: number): void {
    for (const [name, { expiresAt = Infinity }] of this.#rows) if (expiresAt <= now) this.#remove(name);
  }

  save(isSaved: (topic: string) => boolean): void {
    for (const [name, { topic, fact }] of this.#unsaved) {
      if (!isSaved(topic)) continue;
      this.#unsaved.delete(name);
      this.#remove(name);
      this.#rows.set(name, { id: this.#changes.addJson(KIND.fact, topic, fact), expiresAt: fact.expiresAt });
    }
    if (this.#unsaved.size === 0) this.changedAt = Infinity;
  }

  #remove(name: string): void {
    this.#changes.remove(this.#rows.get(name)?.id);
    this.#rows.delete(name);
  }
}

function nameOf({ kind, key }: Pick<Fact, 'kind' | 'key'>): string {
  return `${kind} ${key}`;
}
