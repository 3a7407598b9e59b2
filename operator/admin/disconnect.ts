import { decodeTime } from 'ulid';
import type { Shard } from '../../actors/shard.ts';
import { RingcastError } from '../../core/errors.ts';
import type { Disconnect } from './orders.ts';

/** Closes this shard's connections of a user or a service, or the one with a client id, if made before a time. */
export function disconnect(shard: Shard, { kind, id, reason }: Disconnect, before = Infinity): void {
  const error = new RingcastError('disconnected', reason ?? 'An administrator closed the connection');
  for (const connection of shard.connections.all()) {
    const { identity } = connection;
    const isMeant = kind === 'client' ? connection.id === id : identity.kind === kind && identity.id === id;
    if (isMeant && decodeTime(connection.id.slice('cl_'.length)) < before) connection.close(error);
  }
}
