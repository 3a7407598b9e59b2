import type { Bulletin } from '../../actors/bridge/bridge.ts';
import type { Shard } from '../../actors/shard.ts';
import type { Rule } from '../../core/access/rules.ts';
import type { Revocation } from './revocations.ts';

/** For each shard of each host. A reload checks each of their connections, and may ask `AUTHZ_URL`. */
const CONFIRMATION_WAIT_MS = 3000;
const RELOAD_WAIT_MS = 30_000;
const STANDING_MS = 7 * 86_400_000;

export interface Disconnect {
  order: 'disconnect';
  kind: 'user' | 'service' | 'client';
  id: string;
  reason: string | undefined;
}

/** What an administrator's request comes to, for each shard to carry out. It travels as a bulletin. */
export type Order =
  | { order: 'revoke'; revocation: Revocation }
  | Disconnect
  /** To other hosts, each of which has a rules file of its own. */
  | { order: 'reloadRules' }
  /** Within one host. `readAt` is on the process's monotonic clock. */
  | { order: 'useRules'; rules: readonly Rule[]; readAt: number }
  /** An order that was given at a Unix time, kept for hosts that were cut off then. Earlier releases pass over it. */
  | { order: 'standing'; given: Disconnect | { order: 'reloadRules' }; at: number };

export function bulletinOf(order: Order): Bulletin {
  const body = JSON.stringify(order);
  if (order.order === 'revoke')
    return { key: order.revocation.key, body, keepUntil: order.revocation.keepUntil };
  if (order.order === 'standing') {
    const { given, at } = order;
    const target = given.order === 'disconnect' ? `${given.kind}:${given.id}` : '';
    return { key: `${given.order}:${target}`, body, keepUntil: at + STANDING_MS };
  }
  return { key: order.order, body, keepUntil: order.order === 'useRules' ? Number.MAX_SAFE_INTEGER : 0 };
}

export function orderOf({ body }: Bulletin): Order {
  return JSON.parse(body) as Order;
}

/**
 * Resolves when the shards of every live host have carried `order` out, or `elsewhere` in its place. A host that is
 * cut off does so before it serves again. `at` is no later than the order took effect here.
 */
export async function postEverywhere(
  { bulletins, bridge }: Shard,
  order: Order,
  elsewhere = order,
  at = Date.now(),
): Promise<void> {
  const isReload = order.order === 'useRules';
  const posts = [elsewhere];
  if (elsewhere.order === 'disconnect' || elsewhere.order === 'reloadRules')
    posts.push({ order: 'standing', given: elsewhere, at });
  const results = await Promise.allSettled([
    bulletins.postHere(bulletinOf(order), isReload ? undefined : CONFIRMATION_WAIT_MS),
    ...posts.map((each) => bridge.post(bulletinOf(each), isReload ? RELOAD_WAIT_MS : CONFIRMATION_WAIT_MS)),
  ]);
  for (const result of results) if (result.status === 'rejected') throw result.reason;
}
