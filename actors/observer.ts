import type { Identity } from '../core/access/identity.ts';
import type { RingcastError } from '../core/errors.ts';
import type { Tenant } from '../core/limits/shares.ts';
import type { Draft, Entry } from '../core/message.ts';
import type { StreamOutcome } from './messages.ts';

/** A connection, as those who only watch or limit it see it. */
export interface Client {
  readonly id: string;
  readonly identity: Identity;
  readonly tenant: Tenant;
  readonly isClosed: boolean;
}

/** Messages since the shard started. */
export interface Counters {
  published: number;
  delivered: number;
}

/** What a shard reports, for audit, webhooks and metrics. A hook that is absent costs nothing. */
export interface ShardObserver {
  /** The last word before a connection opens, since its token was checked a while ago. It refuses by throwing. */
  connecting?(identity: Identity): void;
  published?(identity: Identity, draft: Draft): void;
  delivered?(entries: readonly Entry[], readers: number): void;
  /** It refuses by throwing. */
  subscribing?(client: Client): void;
  subscribed?(client: Client, names: readonly string[]): void;
  unsubscribed?(client: Client, names: readonly string[]): void;
  /** On one host only, however many there are. */
  occupancy?(topic: string, occupied: boolean): void;
  /** On one host only, however many there are. */
  streamEnded?(outcome: StreamOutcome): void;
  /** A transport has told a client of this many gaps. */
  gaps?(count: number): void;
  /** A transport has sent a client this error. */
  refused?(error: RingcastError): void;
  /** Serving one connection has thrown, and that connection is being closed. */
  faulted?(thrown: unknown): void;
  /** The shard's timer has fired, as it does every `TICK_MS`. */
  ticked?(): void;
}
