import type { TopicListener } from '../../actors/bridge/bridge.ts';
import type { Member } from '../../core/presence.ts';

/**
 * Who holds each of a topic's members on other hosts. A member may have two holders for a while: a shard
 * that has died, until its lease ends, and its successor.
 */
export class MembersElsewhere {
  readonly #listener: TopicListener;
  #byHolder = new Map<string, Set<string>>();

  constructor(listener: TopicListener) {
    this.#listener = listener;
  }

  set(holder: string, member: Member): void {
    this.#byHolder.set(holder, (this.#byHolder.get(holder) ?? new Set<string>()).add(member.client_id));
    this.#listener.memberElsewhere(member);
  }

  remove(holder: string, clientId: string): void {
    const ids = this.#byHolder.get(holder);
    if (ids?.delete(clientId) && ids.size === 0) this.#byHolder.delete(holder);
    this.#leaveIfUnheld(clientId);
  }

  replace(members: ReadonlyMap<string, readonly Member[]>): void {
    const earlier = this.#byHolder;
    this.#byHolder = new Map();
    const held = [...members].flatMap(([holder, list]) => list.map((member) => ({ holder, member })));
    held.sort((one, other) => one.member.joined_at - other.member.joined_at);
    for (const { holder, member } of held) this.set(holder, member);
    for (const ids of earlier.values()) for (const clientId of ids) this.#leaveIfUnheld(clientId);
  }

  #leaveIfUnheld(clientId: string): void {
    for (const ids of this.#byHolder.values()) if (ids.has(clientId)) return;
    this.#listener.memberLeftElsewhere(clientId);
  }
}
