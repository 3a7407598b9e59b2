import type { Fact } from '../actors/bridge/journal.ts';
import type { Changes } from './changes.ts';
import { KIND } from './rows.ts';

/** The rows of a shard's facts, one each. There are never more than the caches that they mirror hold. */
export class SavedFacts {
  readonly #changes: Changes;
  readonly #rows = new Map<string, { id: number; expiresAt: number | undefined }>();
  readonly #unsaved = new Map<string, Fact>();

  constructor(changes: Changes) {
    this.#changes = changes;
  }

  load(id: number, body: Buffer): Fact {
    const fact = JSON.parse(body.toString()) as Fact;
    this.#rows.set(nameOf(fact), { id, expiresAt: fact.expiresAt });
    return fact;
  }

  remember(fact: Fact): void {
    this.#unsaved.set(nameOf(fact), fact);
  }

  forget(fact: Pick<Fact, 'kind' | 'key'>): void {
    const name = nameOf(fact);
    this.#unsaved.delete(name);
    this.#remove(name);
  }

  expire(now: number): void {
    for (const [name, { expiresAt = Infinity }] of this.#rows) if (expiresAt <= now) this.#remove(name);
  }

  save(): void {
    for (const [name, fact] of this.#unsaved) {
      this.#remove(name);
      const id = this.#changes.addJson(KIND.fact, fact.key.split(' ', 1)[0]!, fact);
      this.#rows.set(name, { id, expiresAt: fact.expiresAt });
    }
    this.#unsaved.clear();
  }

  #remove(name: string): void {
    this.#changes.remove(this.#rows.get(name)?.id);
    this.#rows.delete(name);
  }
}

function nameOf({ kind, key }: Pick<Fact, 'kind' | 'key'>): string {
  return `${kind} ${key}`;
}
