import type { Member, PresenceSnapshot } from '../../core/presence.ts';

/** The `shard` of a member on another host. */
export const ELSEWHERE = -1;
const COUNT_INTERVAL_MS = 1000;

export interface RosterListener {
  announce(type: string, data: unknown): void;
  snapshot(snapshot: PresenceSnapshot): void;
  seen(member: Member): void;
}

/** A topic's members. In a crowd it reports counts, so that N joins never cost N² messages. */
export class Roster {
  readonly #topic: string;
  readonly #maxMembers: number;
  readonly #listener: RosterListener;
  readonly #members = new Map<string, { member: Member; shard: number }>();
  #crowded = false;
  #reportedCount = 0;
  #reportedAt = 0;

  constructor(topic: string, maxMembers: number, listener: RosterListener) {
    this.#topic = topic;
    this.#maxMembers = maxMembers;
    this.#listener = listener;
  }

  get count(): number {
    return this.#members.size;
  }

  /** Whether `tick` has something to report. */
  get isStale(): boolean {
    return this.#crowded && (this.count !== this.#reportedCount || this.count <= this.#maxMembers);
  }

  entries(): Iterable<{ member: Member; shard: number }> {
    return this.#members.values();
  }

  entry(clientId: string): { member: Member; shard: number } | undefined {
    return this.#members.get(clientId);
  }

  set(member: Member, shard: number): void {
    const known = this.#members.get(member.client_id);
    const type = known ? 'presence.update' : 'presence.join';
    this.#members.set(member.client_id, { member, shard });
    // Other hosts repeat their members now and then.
    if (known?.shard === ELSEWHERE && stateOf(known.member) === stateOf(member)) return;
    if (this.count > this.#maxMembers) this.#crowded = true;
    if (!this.#crowded) this.#listener.announce(type, member);
  }

  remove(clientId: string): void {
    const entry = this.#members.get(clientId);
    this.#members.delete(clientId);
    if (entry && !this.#crowded) this.#listener.announce('presence.leave', entry.member);
  }

  seen(clientId: string, now: number): void {
    const entry = this.#members.get(clientId);
    if (entry) this.#listener.seen((entry.member = { ...entry.member, last_seen: now }));
  }

  snapshot(limit = this.#crowded ? 0 : Infinity): PresenceSnapshot {
    const members: Member[] = [];
    for (const { member } of this.#members.values()) {
      if (members.length >= limit) break;
      members.push(member);
    }
    return { topic: this.#topic, members, count: this.count };
  }

  tick(now: number): void {
    if (!this.isStale || now - this.#reportedAt < COUNT_INTERVAL_MS) return;
    this.#reportedAt = now;
    this.#crowded = this.count > this.#maxMembers;
    this.#reportedCount = this.#crowded ? this.count : 0;
    if (this.#crowded) this.#listener.announce('presence.count', { count: this.count });
    else this.#listener.snapshot(this.snapshot());
  }
}

function stateOf({ status, metadata }: Member): string {
  return JSON.stringify([status, metadata]);
}
