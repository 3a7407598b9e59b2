import { RingcastError } from '../../core/errors.ts';
import type { Member } from '../../core/presence.ts';
import type { CallQueue } from './call-queue.ts';
import { opaque, type Operations } from './operations.ts';
import { RefreshQueue } from './refresh-queue.ts';

/** Something that Redis should know of this shard. It is sent as it stands when its turn comes. */
abstract class Registration {
  isQueued = false;
  abstract readonly isEmpty: boolean;
  /** With `again`, Redis may have lost what it was told before. */
  abstract send(queue: CallQueue, leaving: () => { again: boolean }, done: (failed: boolean) => void): void;
}

export class TopicRegistration extends Registration {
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

  send(queue: CallQueue, leaving: () => { again: boolean }, done: (failed: boolean) => void): void {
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
    queue.request('hold', args, (change) => {
      done(change instanceof RingcastError);
      if (change === 1 || change === -1) this.occupancy?.(change === 1);
    });
  }
}

class ConnectionRegistration extends Registration {
  count = 0;
  readonly #key: string;

  constructor(key: string) {
    super();
    this.#key = key;
  }

  get isEmpty(): boolean {
    return this.count === 0;
  }

  send(queue: CallQueue, leaving: () => unknown, done: (failed: boolean) => void): void {
    const args = (): Operations['shareConnections'][0] => {
      leaving();
      return [opaque(this.#key), this.count];
    };
    queue.request('shareConnections', args, (result) => done(result instanceof RingcastError));
  }
}

/** The readers, members and connections that one shard has in a partition. Redis is told until it knows. */
export class Registrations {
  readonly #queue: CallQueue;
  /** By topic, or by a limit's key, whose colon sets it apart. */
  readonly #all = new Map<string, Registration>();
  readonly #doubted = new Set<string>();
  readonly #refreshQueue = new RefreshQueue<string>();

  constructor(queue: CallQueue) {
    this.#queue = queue;
  }

  find(topic: string): TopicRegistration | undefined {
    return this.#all.get(topic) as TopicRegistration | undefined;
  }

  changeTopic(topic: string, change: (registration: TopicRegistration) => void): void {
    const registration = this.find(topic) ?? new TopicRegistration(topic);
    change(registration);
    this.#send(topic, registration);
  }

  setConnections(key: string, count: number): void {
    const registration =
      (this.#all.get(`:${key}`) as ConnectionRegistration | undefined) ?? new ConnectionRegistration(key);
    registration.count = count;
    this.#send(`:${key}`, registration);
  }

  doubtAll(): void {
    for (const name of this.#all.keys()) this.#doubted.add(name);
  }

  /** Says again what is due, and what Redis may not know. */
  refresh(): void {
    for (const name of this.#refreshQueue.takeDue()) this.#doubted.add(name);
    for (const name of this.#doubted) this.#send(name, this.#all.get(name)!);
  }

  #send(name: string, registration: Registration): void {
    this.#all.set(name, registration);
    this.#refreshQueue.add(name);
    if (registration.isQueued) return;
    registration.isQueued = true;
    let hasLeft = false;
    const leaving = (): { again: boolean } => {
      [registration.isQueued, hasLeft] = [false, true];
      return { again: this.#doubted.delete(name) };
    };
    registration.send(this.#queue, leaving, (failed) => {
      if (!hasLeft) registration.isQueued = false;
      if (failed) this.#doubted.add(name);
      else if (registration.isEmpty && !registration.isQueued && !this.#doubted.has(name)) this.#forget(name);
    });
  }

  #forget(name: string): void {
    this.#all.delete(name);
    this.#refreshQueue.delete(name);
  }
}
