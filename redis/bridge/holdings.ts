import { RingcastError } from '../../core/errors.ts';
import type { Member } from '../../core/presence.ts';
import type { Lane } from './lane.ts';
import { opaque, type Operations } from './operations.ts';
import { Rota } from './rota.ts';

/** Something that Redis should know of this shard. It is sent as it stands when its turn comes. */
abstract class Holding {
  isQueued = false;
  abstract readonly isEmpty: boolean;
  /** With `again`, Redis may have lost what it was told before. */
  abstract send(lane: Lane, leaving: () => { again: boolean }, done: (failed: boolean) => void): void;
}

export class TopicHolding extends Holding {
  readers = 0;
  readonly members = new Map<string, Member>();
  readonly changed = new Set<string>();
  occupancy: ((occupied: boolean) => void) | undefined;
  readonly #topic: string;

  constructor(topic: string) {
    super();
    this.#topic = topic;
  }

  get isEmpty(): boolean {
    return this.readers === 0 && this.members.size === 0;
  }

  send(lane: Lane, leaving: () => { again: boolean }, done: (failed: boolean) => void): void {
    const args = (): Operations['hold'][0] => {
      const { again } = leaving();
      const ids = [...(again ? this.members.keys() : this.changed)];
      this.changed.clear();
      const present = ids
        .filter((id) => this.members.has(id))
        .map((id) => [id, JSON.stringify(this.members.get(id))] as const);
      return [
        this.#topic,
        this.readers,
        again,
        Object.fromEntries(present),
        ids.filter((id) => !this.members.has(id)),
      ];
    };
    lane.request('hold', args, (change) => {
      done(change instanceof RingcastError);
      if (change === 1 || change === -1) this.occupancy?.(change === 1);
    });
  }
}

class ConnectionHolding extends Holding {
  count = 0;
  readonly #key: string;

  constructor(key: string) {
    super();
    this.#key = key;
  }

  get isEmpty(): boolean {
    return this.count === 0;
  }

  send(lane: Lane, leaving: () => unknown, done: (failed: boolean) => void): void {
    const args = (): Operations['shareConnections'][0] => {
      leaving();
      return [opaque(this.#key), this.count];
    };
    lane.request('shareConnections', args, (result) => done(result instanceof RingcastError));
  }
}

/** The readers, members and connections that one shard has in a partition. Redis is told until it knows. */
export class Holdings {
  readonly #lane: Lane;
  /** By topic, or by a limit's key, whose colon sets it apart. */
  readonly #all = new Map<string, Holding>();
  readonly #doubted = new Set<string>();
  readonly #rota = new Rota<string>();

  constructor(lane: Lane) {
    this.#lane = lane;
  }

  find(topic: string): TopicHolding | undefined {
    return this.#all.get(topic) as TopicHolding | undefined;
  }

  changeTopic(topic: string, change: (holding: TopicHolding) => void): void {
    const holding = this.find(topic) ?? new TopicHolding(topic);
    change(holding);
    this.#send(topic, holding);
  }

  setConnections(key: string, count: number): void {
    const holding = (this.#all.get(`:${key}`) as ConnectionHolding | undefined) ?? new ConnectionHolding(key);
    holding.count = count;
    this.#send(`:${key}`, holding);
  }

  doubtAll(): void {
    for (const name of this.#all.keys()) this.#doubted.add(name);
  }

  /** Says again what is due, and what Redis may not know. */
  refresh(): void {
    for (const name of this.#rota.takeDue()) this.#doubted.add(name);
    for (const name of this.#doubted) this.#send(name, this.#all.get(name)!);
  }

  #send(name: string, holding: Holding): void {
    this.#all.set(name, holding);
    this.#rota.add(name);
    if (holding.isQueued) return;
    holding.isQueued = true;
    let hasLeft = false;
    const leaving = (): { again: boolean } => {
      [holding.isQueued, hasLeft] = [false, true];
      return { again: this.#doubted.delete(name) };
    };
    holding.send(this.#lane, leaving, (failed) => {
      if (!hasLeft) holding.isQueued = false;
      if (failed) this.#doubted.add(name);
      else if (holding.isEmpty && !holding.isQueued && !this.#doubted.has(name)) this.#forget(name);
    });
  }

  #forget(name: string): void {
    this.#all.delete(name);
    this.#rota.delete(name);
  }
}
