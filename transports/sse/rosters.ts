import type { ConnectionActor } from '../../actors/connection/connection-actor.ts';
import type { Shard } from '../../actors/shard.ts';
import { WORK_MS } from '../../actors/turns.ts';
import { ifUser } from '../../core/limits/shares.ts';
import { type PresenceSnapshot, snapshotBytesOf } from '../../core/presence.ts';

/** A whole list for each reader is dear, so the changes of this long share one. */
const GATHER_MS = 250;

type RostersDeps = Pick<Shard, 'mailbox' | 'runtime' | 'limits' | 'turns'>;

const byShard = new WeakMap<Shard, Rosters>();

/** Sends readers a topic's members anew after a change. A shard asks the topic once for all of them. */
export class Rosters {
  readonly #shard: RostersDeps;
  readonly #owed = new Map<string, Set<ConnectionActor>>();

  static of(shard: Shard): Rosters {
    if (!byShard.has(shard)) byShard.set(shard, new Rosters(shard));
    return byShard.get(shard)!;
  }

  private constructor(shard: RostersDeps) {
    this.#shard = shard;
  }

  owe(topic: string, reader: ConnectionActor): void {
    const readers = this.#owed.get(topic);
    if (readers) return void readers.add(reader);
    this.#owed.set(topic, new Set([reader]));
    this.#shard.runtime.after(GATHER_MS, () => void this.#send(topic));
  }

  async #send(topic: string): Promise<void> {
    const readers = [...this.#owed.get(topic)!].filter(
      ({ subscriptions }) => subscriptions.selectors.for(topic).length > 0,
    );
    this.#owed.delete(topic);
    if (readers.length === 0) return;
    const limit = this.#shard.limits.presenceMaxMembers;
    // A list that one user alone wants is made in that user's turn.
    const { tenant } = readers[0]!;
    const by = readers.every((reader) => reader.tenant === tenant) ? ifUser(tenant) : undefined;
    const found = await this.#shard.mailbox
      .askTopic({ ask: 'members', topic, limit, by })
      .catch(() => undefined);
    const snapshot = found && found.count > limit ? { ...found, members: [] } : found;
    for (const reader of readers) {
      const { outbox } = reader.outlet;
      const startedAt = outbox.meter();
      if (snapshot === undefined || outbox.isBehind) this.owe(topic, reader);
      else outbox.guard(() => this.#write(snapshot, reader));
      outbox.meter(startedAt);
    }
  }

  #write(snapshot: PresenceSnapshot, { subscriptions, tenant }: ConnectionActor): void {
    const subscription = subscriptions.find(snapshot.topic);
    // An estimate, since the bytes may leave only with the flush.
    this.#shard.turns.spend(tenant, WORK_MS.sent(snapshotBytesOf(snapshot)));
    if (subscription) subscription.notify({ kind: 'presence', snapshot });
    else subscriptions.glimpsed(snapshot.topic, snapshot);
  }
}
