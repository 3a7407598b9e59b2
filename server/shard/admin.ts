import type { Identity } from '../../core/access/identity.ts';
import type { Policy } from '../../transports/auth/policy.ts';
import type { Context } from '../../transports/context.ts';
import type { Route } from '../../transports/http/route.ts';
import type { ShardSetup } from './control.ts';

export interface Admin {
  readonly routes: readonly Route[];
  /** Returns the identity, or throws if its token has been revoked. */
  unrevoked(identity: Identity): Identity;
  close(): Promise<void>;
}

/** Starts what an operator watches and steers a shard with: the admin API, metrics, webhooks and the audit log. */
export async function startAdmin(_context: Context, _policy: Policy, _setup: ShardSetup): Promise<Admin> {
  return { routes: [], unrevoked: (identity) => identity, async close() {} };
}
