import { Table, type Tables } from '../../../core/limits/tables.ts';
import type { Member, PresenceSnapshot } from '../../../core/presence.ts';
import type { DialectEvent } from '../dialect-view.ts';
import { bytesOf } from '../remembering.ts';
import { channelEvent } from './events.ts';

const MEMBER_BYTES = 150;

export type Visitor = Pick<Member, 'client_id' | 'user_id' | 'name'>;
/** By client id. */
type Visitors = Map<string, Visitor>;

/** Who one reader has been told is in its rooms. The dialect tells of users, so a second tab is no event. */
export class Rooms {
  readonly #visitors: Table<Visitors>;
  /** The rooms that should be in the table, which are among those that the reader has named. */
  readonly #listed = new Set<string>();

  constructor(tables: Tables) {
    this.#visitors = new Table(tables);
  }

  isForgotten(topic: string): boolean {
    return this.#listed.has(topic) && this.#visitors.get(topic) === undefined;
  }

  list({ topic, members }: PresenceSnapshot): DialectEvent[] {
    const before = [...(this.#visitors.get(topic)?.values() ?? [])];
    this.#keep(topic, new Map(members.map((member) => [member.client_id, visitorOf(member)])));
    return [
      ...usersOnlyIn(members, before).map((visitor) => eventOf(topic, visitor, 'joined')),
      ...usersOnlyIn(before, members).map((visitor) => eventOf(topic, visitor, 'left')),
    ];
  }

  /** In a room that is forgotten every change is told, and the caller must have the room listed anew. */
  change(topic: string, visitor: Visitor, status: 'joined' | 'left'): DialectEvent[] {
    if (this.isForgotten(topic)) return [eventOf(topic, visitor, status)];
    const visitors = this.#visitors.get(topic) ?? new Map<string, Visitor>();
    const isPresent = (): boolean => [...visitors.values()].some(({ user_id: id }) => id === visitor.user_id);
    const wasPresent = isPresent();
    if (status === 'joined') visitors.set(visitor.client_id, visitor);
    else visitors.delete(visitor.client_id);
    this.#keep(topic, visitors);
    return wasPresent === isPresent() ? [] : [eventOf(topic, visitor, status)];
  }

  #keep(topic: string, visitors: Visitors): void {
    let sizeBytes = 0;
    for (const { client_id: clientId, user_id: userId, name } of visitors.values())
      sizeBytes += MEMBER_BYTES + bytesOf(clientId, userId, name);
    this.#listed.add(topic);
    this.#visitors.set(topic, visitors, sizeBytes);
  }
}

function visitorOf({ client_id: clientId, user_id: userId, name }: Member): Visitor {
  return { client_id: clientId, user_id: userId, name };
}

/** One visitor for each user that `others` lacks. */
function usersOnlyIn(visitors: readonly Visitor[], others: readonly Visitor[]): Visitor[] {
  const seen = new Set(others.map(({ user_id: id }) => id));
  return visitors.filter(({ user_id: id }) => !seen.has(id) && seen.add(id));
}

function eventOf(topic: string, { user_id: userId, name }: Visitor, status: string): DialectEvent {
  return channelEvent('presence', Date.now(), topic, { status, userId, userName: name });
}
