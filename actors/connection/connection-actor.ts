import type { Identity } from '../../core/access/identity.ts';
import { quote, RingcastError } from '../../core/errors.ts';
import { ifUser, type Tenant } from '../../core/limits/shares.ts';
import { senderOf } from '../../core/message.ts';
import { checkUpdate, heapBytesOf } from '../../core/presence.ts';
import { Publisher, type PublisherDeps } from '../publishing/publisher.ts';
import { askEachTopic } from '../readable-topics.ts';
import { WORK_MS } from '../turns.ts';
import type { Feed } from './feed.ts';
import type { Notice, Outlet } from './outlet.ts';
import { Subscriptions, type SubscriptionsDeps } from './subscriptions.ts';

/** An expiry this near gets a timer of its own. Further ones wait for a later tick. */
const TIMER_HORIZON_MS = 3000;
/** Providers' clients hand out a cached token until some 15 seconds before it expires. */
const LAST_PART_OF_LIFE = 1 / 5;
const SEEN_INTERVAL_MS = 10_000;
const MAX_REST_MS = 60_000;

export interface ConnectionDeps extends SubscriptionsDeps, PublisherDeps {
  readonly newId: () => string;
}

/** What a connection tells the list of its shard's connections. */
export interface ConnectionRegistry {
  moveOrg(connection: ConnectionActor, orgId: string | undefined): void;
  tickSoon(connection: ConnectionActor): void;
  seen(feed: Feed, clientId: string): void;
  closed(connection: ConnectionActor): void;
}

/** One authenticated client, on any transport. `Connections.open` makes it. */
export class ConnectionActor {
  readonly id: string;
  readonly tenant: Tenant;
  readonly outlet: Outlet;
  readonly subscriptions: Subscriptions;
  /** The keys that it counts against for connection limits. */
  quotaKeys: readonly string[];
  identity: Identity;
  isClosed = false;
  /** When the client last showed life. */
  heardAt: number;
  readonly #deps: ConnectionDeps;
  readonly #registry: ConnectionRegistry;
  #seenAt: number;
  #publisher: Publisher | undefined;
  /** When to send the warning of expiry. `Infinity` once it has gone. */
  #warnAt: number;
  #cancelExpiry: (() => void) | undefined;

  constructor(
    deps: ConnectionDeps,
    registry: ConnectionRegistry,
    identity: Identity,
    outlet: Outlet,
    quotaKeys: readonly string[],
  ) {
    this.id = `cl_${deps.newId()}`;
    this.#deps = deps;
    this.#registry = registry;
    this.identity = identity;
    this.tenant = senderOf(identity);
    this.outlet = outlet;
    this.quotaKeys = quotaKeys;
    this.subscriptions = new Subscriptions(deps, this);
    this.heardAt = this.#seenAt = deps.runtime.now();
    this.#warnAt = this.#warningTime(false);
    outlet.outbox.listener = this;
  }

  get publisher(): Publisher {
    return (this.#publisher ??= Publisher.ofConnection(this.#deps, this, (notice) => this.notify(notice)));
  }

  /** With the full notice, a token that lasts little longer than that would be renewed again and again. */
  #warningTime(isRenewal: boolean): number {
    const { expiresAtMs, issuedAtMs = this.#deps.runtime.now() } = this.identity;
    const fullMs = this.#deps.limits.authExpiryWarningMs;
    const lifeMs = expiresAtMs - issuedAtMs;
    const firstNoticeMs = lifeMs > fullMs ? fullMs : lifeMs / 2;
    const noticeMs = isRenewal ? Math.min(fullMs, lifeMs * LAST_PART_OF_LIFE) : firstNoticeMs;
    return expiresAtMs - Math.max(TIMER_HORIZON_MS, noticeMs);
  }

  /** Puts a new token in force. Call `subscriptions.recheck` once the client has been told. */
  reauthenticate(identity: Identity): void {
    const { id, kind, orgId } = this.identity;
    if (identity.id !== id || identity.kind !== kind) {
      throw new RingcastError('forbidden', 'The new token is for another user; open a new connection for it');
    }
    if (identity.orgId !== orgId) this.#registry.moveOrg(this, identity.orgId);
    this.identity = identity;
    if (this.#publisher) this.#publisher.identity = identity;
    this.#warnAt = this.#warningTime(true);
    this.#registry.tickSoon(this);
    this.#cancelExpiry?.();
    this.#cancelExpiry = undefined;
  }

  /** Updates this connection's member in one topic, or in all that it has joined. */
  async updatePresence(data: unknown, topic: string | undefined): Promise<void> {
    const update = checkUpdate(data);
    const joined = [...this.subscriptions.all()].filter(
      ({ member, feed }) => member && (topic ?? feed.topic) === feed.topic,
    );
    if (joined.length === 0) {
      const what = topic === undefined ? 'any topic' : quote(topic);
      throw new RingcastError(
        'forbidden',
        `This connection has not joined ${what}; only a subscription by name joins, and no wildcard does`,
      );
    }
    this.publisher.spend('presence');
    const { mailbox, turns } = this.#deps;
    const { tenant, id: clientId, identity } = this;
    const query = {
      ask: 'updateMembers',
      userId: identity.id,
      clientId,
      update,
      by: ifUser(tenant),
    } as const;
    const costMs = WORK_MS.bytes(heapBytesOf({ status: '', metadata: update }));
    const topics = joined.map(({ feed }) => feed.topic);
    await askEachTopic(turns, tenant, topics, async (each) => {
      await turns.take(tenant, costMs);
      const [member] = await mailbox.askTopic({ ...query, topic: each });
      const subscription = this.subscriptions.find(each);
      // Kept so that the member can be put back as it was if its topic's shard dies.
      if (member && subscription?.member) subscription.member = member;
    });
  }

  notify(notice: Notice): void {
    this.outlet.outbox.guard(() => this.outlet.notify(notice));
  }

  /** The client has shown life. Its members learn of that now, so that no tick need come and look. */
  heard(now: number): void {
    this.heardAt = now;
    if (now - this.#seenAt < SEEN_INTERVAL_MS) return;
    this.#seenAt = now;
    for (const { member, feed } of this.subscriptions.all()) if (member) this.#registry.seen(feed, this.id);
  }

  /** Returns when it needs its next tick. */
  tick(now: number): number {
    this.watchExpiry(now);
    const dueAt = Math.min(this.#warnAt, this.identity.expiresAtMs - TIMER_HORIZON_MS);
    try {
      return Math.min(this.outlet.tick(now), dueAt, now + MAX_REST_MS);
    } catch (thrown) {
      this.failed(thrown);
      return now;
    }
  }

  /** Warns of the token's expiry, and closes the connection on time when it comes. */
  watchExpiry(now: number): void {
    const { expiresAtMs } = this.identity;
    const leftMs = expiresAtMs - now;
    if (now >= this.#warnAt) {
      this.#warnAt = Infinity;
      this.notify({ kind: 'expiring', expiresAt: expiresAtMs });
    }
    if (leftMs > TIMER_HORIZON_MS || this.#cancelExpiry !== undefined || this.isClosed) return;
    const expire = (): void => this.close(new RingcastError('token_expired', 'The token has expired'));
    this.#cancelExpiry = this.#deps.runtime.after(Math.max(0, leftMs), expire);
  }

  overflowed(): void {
    this.close(
      new RingcastError(
        'slow_consumer',
        'The client reads too slowly; reconnect and resume from its last position',
      ),
    );
  }

  failed(thrown: unknown): void {
    this.#deps.observer.faulted?.(thrown);
    this.close(new RingcastError('internal', 'The server failed to serve this connection'));
  }

  /** A reader that takes what it is sent is alive, even if our pings are still queued behind that. */
  drained(): void {
    this.heard(this.#deps.runtime.now());
  }

  /** With an error the client is told why. Without one, it has gone already. */
  close(error?: RingcastError): void {
    if (this.isClosed) return;
    this.isClosed = true;
    this.#cancelExpiry?.();
    // All of a token's connections expire at once, and none of them has to make room.
    this.subscriptions.close(error !== undefined && error.code !== 'token_expired');
    this.#publisher?.close();
    this.#registry.closed(this);
    try {
      if (error) this.outlet.close(error);
    } catch (thrown) {
      this.#deps.observer.faulted?.(thrown);
      this.outlet.outbox.destroy();
    }
    this.outlet.outbox.close();
  }
}
