import type { Shard } from '../../actors/shard.ts';
import { RingcastError } from '../../core/errors.ts';
import type { Order } from './orders.ts';

/** Closes this shard's connections of a user or a service, or the one with a client id. */
export function disconnect(
  shard: Shard,
  { kind, id, reason }: Extract<Order, { order: 'disconnect' }>,
): void {
  const error = new RingcastError('disconnected', reason ?? 'An administrator closed the connection');
  for (const connection of shard.connections.all()) {
    const { identity } = connection;
    if (kind === 'client' ? connection.id === id : identity.kind === kind && identity.id === id)
      connection.close(error);
  }
}
