import type { RingcastError } from '../core/errors.ts';
import type { Client } from './observer.ts';

/** What a shard's connections read: how many topics, and how many subscriptions to them. */
export interface ReadLoad {
  readonly count: number;
  readonly subscriptionCount: number;
}

/** What the host may say against new work, when it is overloaded or stopping. It refuses by throwing. */
export interface AdmissionControl {
  connecting(): void;
  subscribing(client: Client): Promise<void> | undefined;
  /** Runs a search for a wildcard's topics in its turn. */
  scanning<Value>(scan: () => Promise<Value>): Promise<Value>;
  /** Runs `attach` if there is memory for so many more subscriptions. */
  attaching(load: ReadLoad, topicCount: number, attach: () => Promise<void>): Promise<void>;
  /** A wildcard is about to gain a topic. Returns why its connection must close instead, if it must. */
  growing(load: ReadLoad): RingcastError | undefined;
}
