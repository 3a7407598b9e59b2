import type { Shard } from '../../actors/shard.ts';
import { ownCopy } from '../../core/bytes/byte-writer.ts';
import { RawJson } from '../../core/json/members.ts';
import type { Tenant } from '../../core/limits/shares.ts';
import { TableBudget, Tables } from '../../core/limits/tables.ts';
import type { Exchange } from '../http/exchange.ts';

const MIN_BUDGET_BYTES = 1024 * 1024;
const MAX_VALUE_LENGTH = 1024;
const BUFFER_BYTES = 300;

const budgets = new WeakMap<Shard, TableBudget>();

/** For one connection, which must close them. */
export function openTables(shard: Shard, reader: Tenant): Tables {
  if (!budgets.has(shard)) {
    const partBytes = shard.limits.slowReadersTotalBytes / 2 / shard.mailbox.shardCount;
    budgets.set(shard, new TableBudget(Math.max(MIN_BUDGET_BYTES, partBytes)));
  }
  return new Tables(budgets.get(shard)!, reader);
}

/** For a response to a caller that has been identified. They close with it. */
export function responseTables({ context, tenant, request, response }: Exchange): Tables {
  const tables = openTables(context.shard, tenant);
  if (request.socket.destroyed || response.closed) tables.close();
  else response.once('close', () => tables.close());
  return tables;
}

/** A publisher's value, if it is small enough to remember. It holds on to nothing of its message. */
export function ifSmall(value: unknown): unknown {
  if (value instanceof RawJson)
    return value.bytes.length <= MAX_VALUE_LENGTH ? new RawJson(ownCopy(value.bytes)) : undefined;
  return typeof value === 'string' && value.length > MAX_VALUE_LENGTH ? undefined : value;
}

/** What to charge for remembering these values. */
export function bytesOf(...values: unknown[]): number {
  let sizeBytes = 0;
  for (const value of values) {
    if (value instanceof RawJson) sizeBytes += BUFFER_BYTES + value.bytes.length;
    else if (typeof value === 'string') sizeBytes += value.length * 2;
  }
  return sizeBytes;
}
