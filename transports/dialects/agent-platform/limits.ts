import type { ConnectionActor } from '../../../actors/connection/connection-actor.ts';
import type { Quotas } from '../../../actors/quotas.ts';
import { RingcastError } from '../../../core/errors.ts';

export interface PlatformLimits {
  readonly maxPerUser: number;
  readonly maxPerOrg: number;
  readonly maxFrameBytes: number;
  readonly idleTimeoutMs: number;
}

export function tooLarge(what: string, { maxFrameBytes }: PlatformLimits): RingcastError {
  return new RingcastError('message_too_large', `${what} may have ${maxFrameBytes} bytes`);
}

/**
 * Counts a connection against this dialect's limits, and closes it if it is one too many. The counts
 * are the dialect's own, so that a user's native connections do not use them up.
 */
export async function admit(
  quotas: Quotas,
  connection: ConnectionActor,
  limits: PlatformLimits,
): Promise<boolean> {
  const { identity } = connection;
  const counts = [
    {
      whose: 'A user',
      key: `platform-user:${identity.id}`,
      limit: identity.kind === 'user' ? limits.maxPerUser : 0,
    },
    {
      whose: 'An organization',
      key: `platform-org:${identity.orgId}`,
      limit: identity.orgId === undefined ? 0 : limits.maxPerOrg,
    },
  ];
  for (const { whose, key, limit } of counts) {
    if (limit === 0 || connection.isClosed) continue;
    const verdict = await quotas.claim(key, limit).catch((error: RingcastError) => error);
    if (verdict !== true)
      connection.close(
        verdict || new RingcastError('connection_limit', `${whose} may have ${limit} connections`),
      );
    else if (connection.isClosed) quotas.release(key);
    else connection.quotaKeys = [...connection.quotaKeys, key];
  }
  return !connection.isClosed;
}
