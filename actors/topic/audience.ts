import type { Mailbox } from '../mailbox.ts';
import type { ToFeed } from '../messages.ts';

interface Listener {
  readonly shard: number;
  readers: number;
  named: number;
  /** Told of the topic, and yet to answer. Until then, a count of zero is about an earlier actor. */
  invited: boolean;
}

/** The shards that get a topic's messages: one record each, however many readers they have. */
export class Audience {
  #listeners: Listener[] = [];
  /** The only listener's shard, or -1. It spares an answer's every delta three cache misses. */
  #soleShard = -1;

  get isEmpty(): boolean {
    return this.#listeners.length === 0;
  }

  get readers(): number {
    return this.#listeners.reduce((total, { readers }) => total + readers, 0);
  }

  /** Those who subscribe by name. Wildcard readers do not keep a topic from retiring. */
  get named(): number {
    return this.#listeners.reduce((total, { named }) => total + named, 0);
  }

  get awaitsAnswer(): boolean {
    return this.#listeners.some(({ invited }) => invited);
  }

  invite(shard: number): void {
    const known = this.#listeners.find((listener) => listener.shard === shard);
    if (known) known.invited = true;
    else this.#keep([...this.#listeners, { shard, readers: 0, named: 0, invited: true }]);
  }

  set(shard: number, { readers, named, answer }: { readers: number; named: number; answer: boolean }): void {
    const invited =
      !answer && this.#listeners.some((listener) => listener.shard === shard && listener.invited);
    this.remove(shard);
    if (readers > 0 || invited) this.#keep([...this.#listeners, { shard, readers, named, invited }]);
  }

  remove(shard: number): void {
    this.#keep(this.#listeners.filter((listener) => listener.shard !== shard));
  }

  send(mailbox: Mailbox, message: ToFeed): void {
    if (this.#soleShard >= 0) return mailbox.send(this.#soleShard, message);
    const listeners = this.#listeners;
    for (let index = 0; index < listeners.length; index++) mailbox.send(listeners[index]!.shard, message);
  }

  #keep(listeners: Listener[]): void {
    this.#listeners = listeners;
    this.#soleShard = listeners.length === 1 ? listeners[0]!.shard : -1;
  }
}
