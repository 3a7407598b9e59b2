import type { Identity } from '../../core/access/identity.ts';
import { RingcastError } from '../../core/errors.ts';
import { Budget } from '../../core/limits/budget.ts';
import { USER_SHARE } from '../../core/limits/shares.ts';
import type { Quotas } from '../quotas.ts';
import type { Board } from '../ring/board.ts';
import type { Runtime } from '../runtime.ts';
import type { Turns } from '../turns.ts';
import { ConnectionActor, type ConnectionDeps, type ConnectionRegistry } from './connection-actor.ts';
import type { Feed } from './feed.ts';
import { frameMemory } from './frame-memory.ts';
import type { Outbox, OutboxHost } from './outbox.ts';
import type { Outlet } from './outlet.ts';

/** Each tick visits one group, which spreads heartbeats over the second. */
const GROUPS = 4;
const REST_UNIT_MS = 100;
const DUE = -(2 ** 30);

export interface ConnectionLimits {
  readonly maxConnectionsPerUser: number;
  readonly maxConnectionsPerOrg: number;
}

interface ConnectionsDeps extends ConnectionDeps {
  readonly board: Board;
  readonly quotas: Quotas;
  readonly scheduleFlush: () => void;
}

/** The connection actors of one shard, and their output. */
export class Connections implements OutboxHost, ConnectionRegistry {
  readonly backlogs: Budget;
  readonly slowReaderBytes: number;
  readonly turns: Turns;
  readonly runtime: Runtime;
  readonly #deps: ConnectionsDeps;
  /** With the time until which each rests. As a small integer it lies in the table, so a tick touches no idle connection. */
  readonly #groups = Array.from({ length: GROUPS }, () => new Map<ConnectionActor, number>());
  #firstTickAt: number | undefined;
  #ticks = 0;
  #opened = 0;
  #toFlush: Outbox[] = [];
  #toFlushLast: Outbox[] = [];
  readonly #seen = new Map<number, [string, string][]>();

  constructor(deps: ConnectionsDeps) {
    const { slowReaderBytes, slowReadersTotalBytes: totalBytes } = deps.limits;
    this.backlogs = new Budget(totalBytes / deps.mailbox.shardCount, totalBytes * USER_SHARE);
    this.slowReaderBytes = slowReaderBytes;
    this.turns = deps.turns;
    this.runtime = deps.runtime;
    this.#deps = deps;
  }

  get count(): number {
    return this.#groups.reduce((total, group) => total + group.size, 0);
  }

  all(): ConnectionActor[] {
    return this.#groups.flatMap((group) => [...group.keys()]);
  }

  /** Rejects with `connection_limit`. Once the client has been greeted, call `watchExpiry`. */
  async open(
    identity: Identity,
    outlet: Outlet,
    limits: ConnectionLimits = this.#deps.limits,
  ): Promise<ConnectionActor> {
    const { quotas } = this.#deps;
    const { maxConnectionsPerUser: perUser, maxConnectionsPerOrg: perOrg } = limits;
    const wanted: { key: string; limit: number; whose: string }[] = [];
    if (perUser > 0 && identity.kind === 'user')
      wanted.push({ key: `user:${identity.id}`, limit: perUser, whose: 'A user' });
    if (perOrg > 0 && identity.orgId !== undefined)
      wanted.push({ key: orgKey(identity.orgId), limit: perOrg, whose: 'An organization' });
    const keys: string[] = [];
    try {
      for (const { key, limit, whose } of wanted) {
        if (!(await quotas.claim(key, limit)))
          throw new RingcastError('connection_limit', `${whose} may have ${limit} connections`);
        keys.push(key);
      }
      this.#deps.observer.connecting?.(identity);
      this.#deps.admission?.connecting();
    } catch (error) {
      for (const key of keys) quotas.release(key);
      throw error;
    }
    const connection = new ConnectionActor(this.#deps, this, identity, outlet, keys);
    this.#groups[this.#opened++ % GROUPS]!.set(connection, DUE);
    this.#postCount();
    return connection;
  }

  closed(connection: ConnectionActor): void {
    for (const group of this.#groups) group.delete(connection);
    this.#postCount();
    for (const key of connection.quotaKeys) this.#deps.quotas.release(key);
  }

  /** A connection that is open already is counted for its new organization, whatever the limit. */
  moveOrg(connection: ConnectionActor, orgId: string | undefined): void {
    const { quotas, limits } = this.#deps;
    const keys = connection.quotaKeys.filter((key) => !key.startsWith(orgKey('')));
    for (const key of connection.quotaKeys) if (!keys.includes(key)) quotas.release(key);
    if (orgId !== undefined && limits.maxConnectionsPerOrg > 0) {
      quotas.force(orgKey(orgId));
      keys.push(orgKey(orgId));
    }
    connection.quotaKeys = keys;
  }

  seen(feed: Feed, clientId: string): void {
    const members = this.#seen.get(feed.home);
    if (members) members.push([feed.topic, clientId]);
    else this.#seen.set(feed.home, [[feed.topic, clientId]]);
  }

  tickSoon(connection: ConnectionActor): void {
    for (const group of this.#groups) if (group.has(connection)) group.set(connection, DUE);
  }

  tick(now: number): void {
    const firstTickAt = (this.#firstTickAt ??= now);
    const inUnits = (time: number): number => Math.floor((Math.max(time, now) - firstTickAt) / REST_UNIT_MS);
    const present = inUnits(now);
    this.#groups[this.#ticks++ % GROUPS]!.forEach((restsUntil, connection, group) => {
      if (restsUntil > present) return;
      const nextAt = connection.tick(now);
      if (group.has(connection)) group.set(connection, inUnits(nextAt));
    });
    for (const [home, members] of this.#seen) this.#deps.mailbox.send(home, { kind: 'seen', members });
    this.#seen.clear();
  }

  get unflushedCount(): number {
    return this.#toFlush.length;
  }

  flushSoon(outbox: Outbox): void {
    if (this.#toFlush.push(outbox) === 1) this.#deps.scheduleFlush();
  }

  /** Writes to those that are unlikely to get more in this flush. The others wait for its end. */
  flushSlice(): void {
    const outboxes = this.#toFlush;
    this.#toFlush = [];
    for (const outbox of outboxes) {
      if (outbox.gathersSeveral) this.#toFlushLast.push(outbox);
      else outbox.advance();
    }
    frameMemory.reuse();
  }

  flush(): void {
    const outboxes = this.#toFlushLast.concat(this.#toFlush);
    this.#toFlush = [];
    this.#toFlushLast = [];
    for (let index = 0; index < outboxes.length; index++) outboxes[index]!.advance();
    frameMemory.reuse();
  }

  #postCount(): void {
    this.#deps.board.set(this.#deps.mailbox.index, 'connections', this.count);
  }
}

function orgKey(orgId: string): string {
  return `org:${orgId}`;
}
