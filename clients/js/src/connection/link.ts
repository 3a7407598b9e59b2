import type { RingcastError } from '../error.ts';
import type { Frame } from '../protocol.ts';
import type { Subscription } from '../subscription/subscription.ts';

/** One attempt's way to the server. It is never reopened, and closes when its signal aborts. */
export interface Link {
  readonly transport: 'websocket' | 'sse';
  /** Sends a `publish` or `cancel`. The reply arrives as a frame with the same `ref`. */
  send(frame: Frame): void;
  /** Makes the server's side of `topic` agree with `group`, the local subscriptions that now name it. */
  sync(topic: string, group: Subscription[]): void;
  /** Has the next `sync` ask for a subscription again, which the server has refused or ended. */
  forget(subscription: Subscription): void;
  /** Carries on with a token that has just been fetched. */
  renew(token: string): void;
  /** Finds out soon whether the link is still alive, and fails it if not. */
  probe(networkChanged?: boolean): void;
}

export interface LinkEvents {
  signal: AbortSignal;
  /** `target` is set where the frame is meant for one subscription alone. */
  receive(frame: Frame, target?: Subscription): void;
  fail(error: RingcastError): void;
}
