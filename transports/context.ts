import type { Duplex } from 'node:stream';
import type { Logger } from 'pino';
import type { Shard } from '../actors/shard.ts';
import type { Identity } from '../core/access/identity.ts';
import { RingcastError } from '../core/errors.ts';
import type { Budget } from '../core/limits/budget.ts';
import type { Tenant } from '../core/limits/shares.ts';
import type { UserRequests } from './http/user-requests.ts';

export interface TransportSettings {
  readonly authTimeoutMs: number;
  readonly heartbeatTimeoutMs: number;
  readonly sseKeepaliveMs: number;
  readonly requestTimeoutMs: number;
  readonly keepAliveTimeoutMs: number;
  readonly maxBatchMessages: number;
  readonly maxBatchBytes: number;
  readonly corsOrigins: readonly string[];
  /** Signs what a backend keeps for its return. All hosts have the same, across restarts. */
  readonly passSecret?: string | undefined;
}

/** What every transport on a shard works with. */
export interface Context {
  readonly shard: Shard;
  readonly settings: TransportSettings;
  readonly log: Logger;
  /** What request bodies and users' frames hold while they are being read. */
  readonly inputBudget: Budget;
  readonly userRequests: UserRequests;
  /**
   * A valid token also lifts the limits on pending sockets from the socket that it came over. For `graceMs`, see
   * `Authenticator.authenticate`.
   */
  authenticate(token: string, socket?: Duplex, graceMs?: number): Promise<Identity>;
  /** Returns the identity, or throws if its token has been revoked since it was checked. */
  unrevoked(identity: Identity): Identity;
  /** Why the shard takes no new traffic, if it does not. */
  notReady(): string | undefined;
}

/** What a client is told when its unread input has to go. */
export function inputRefusal(limit: 'share' | 'host'): RingcastError {
  return limit === 'share'
    ? new RingcastError('share_exceeded', 'This user is sending too many large messages at once', 1000)
    : new RingcastError('unavailable', 'Too many large bodies are being read; try again');
}

/** Charges input that waits for its user's turn, or throws. Returns what ends that, and throws if it had to go. */
export function holdUnread({ inputBudget }: Context, tenant: Tenant, sizeBytes: number): () => void {
  if (!inputBudget.allows(tenant, sizeBytes)) throw inputRefusal('share');
  let refusal: RingcastError | undefined;
  const claim = inputBudget.hold(tenant, { giveWay: (limit) => (refusal = inputRefusal(limit)) }, sizeBytes);
  inputBudget.enforce(claim);
  return () => {
    inputBudget.release(claim);
    if (refusal) throw refusal;
  };
}

/** What a client is told of something thrown. A fault of ours is logged, and its details stay here. */
export function refusalOf(context: Context, thrown: unknown): RingcastError {
  const known = thrown instanceof RingcastError;
  if (!known) context.log.error({ err: thrown }, 'A request failed unexpectedly');
  const error = known ? thrown : new RingcastError('internal', 'The server failed to handle this');
  context.shard.observer.refused?.(error);
  return error;
}
