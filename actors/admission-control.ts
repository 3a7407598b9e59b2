import type { RingcastError } from '../core/errors.ts';
import type { Tenant } from '../core/limits/shares.ts';
import type { Client } from './observer.ts';

/** What a shard's connections read: how many topics, and how many subscriptions to them. */
export interface ReadLoad {
  readonly count: number;
  readonly subscriptionCount: number;
}

/** What one connection's subscriptions take. */
export interface Holding {
  readonly topicCount: number;
  /** For names, wildcards and filters. */
  readonly selectorBytes: number;
  /** What its wildcards add to the matching of each new topic, in steps. */
  readonly matchSteps: number;
}

export interface Reader extends Client {
  close(error: RingcastError): void;
}

/** What the host may say against new work, when it is overloaded or stopping. It refuses by throwing. */
export interface AdmissionControl {
  connecting(): void;
  subscribing(client: Client): Promise<void> | undefined;
  /** Runs a search for a wildcard's topics in its turn. */
  scanning<Value>(tenant: Tenant, scan: () => Promise<Value>): Promise<Value>;
  /** A connection is about to hold so much more, and the caller to say so with `holds`. */
  selecting(reader: Reader, load: ReadLoad, more: Holding): void;
  /** Runs `attach` if there is memory for so many more subscriptions. It tells of each that it has `made`. */
  attaching(
    reader: Reader,
    load: ReadLoad,
    topicCount: number,
    attach: (made: () => void) => Promise<void>,
  ): Promise<void>;
  /** A wildcard is about to gain a topic. Returns why its connection must close instead, if it must. */
  growing(reader: Reader, load: ReadLoad): RingcastError | undefined;
  holds(reader: Reader, holding: Holding): void;
}
