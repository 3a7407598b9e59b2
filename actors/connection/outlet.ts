import type { Failure, RingcastError } from '../../core/errors.ts';
import type { Draft, Message } from '../../core/message.ts';
import type { PresenceSnapshot } from '../../core/presence.ts';
import type { PublisherNotice } from '../publishing/publisher.ts';
import type { Framing } from './framing.ts';
import type { Outbox } from './outbox.ts';

/** What a connection is told unasked, besides messages. */
export type Notice =
  | { kind: 'gap'; topic: string }
  | { kind: 'presence'; snapshot: PresenceSnapshot }
  | { kind: 'expiring'; expiresAt: number }
  | { kind: 'unsubscribed'; topics: string[]; failure: Failure }
  | PublisherNotice;

/** A transport's half of a connection: it turns what the actor says into bytes for the outbox. */
export interface Outlet {
  readonly outbox: Outbox;
  /** Lets readers of a topic share one framed batch. Absent where a message's bytes depend on the reader. */
  readonly framing: Framing | undefined;
  /** Writes a message that could not go as part of a shared batch. */
  message(message: Message): void;
  notify(notice: Notice): void;
  /** Follows a batch that held these presence messages. */
  presenceChanged?(changes: readonly Draft[]): void;
  /** For heartbeats, at most once a second. Returns the time before which it needs no other. */
  tick(now: number): number;
  /** The actor has closed. Say why, and close the socket. */
  close(error: RingcastError): void;
}
