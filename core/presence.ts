import type { Identity } from './access/identity.ts';
import { isRecord } from './access/shape.ts';
import { RingcastError } from './errors.ts';

export interface Member {
  readonly client_id: string;
  readonly user_id: string;
  readonly name: string;
  readonly avatar_url?: string | undefined;
  readonly status: string;
  readonly metadata?: Readonly<Record<string, unknown>> | undefined;
  readonly joined_at: number;
  readonly last_seen: number;
}

export interface PresenceSnapshot {
  readonly topic: string;
  /** Empty for a crowd. */
  readonly members: readonly Member[];
  readonly count: number;
}

export type PresenceUpdate = Readonly<Record<string, unknown>>;

const MAX_MEMBER_STATE_BYTES = 4096;
const VALUE_BYTES = 40;
const MEMBER_BYTES = 200;

export function newMember(clientId: string, identity: Identity, now: number): Member {
  return {
    client_id: clientId,
    user_id: identity.id,
    name: identity.name,
    avatar_url: identity.avatarUrl,
    status: 'online',
    metadata: undefined,
    joined_at: now,
    last_seen: now,
  };
}

/** Throws unless a client's `data` can be used as an update. */
export function checkUpdate(data: unknown): PresenceUpdate {
  if (!isRecord(data))
    throw new RingcastError('invalid_message', 'The data of presence.update must be an object');
  if (data.status !== undefined && typeof data.status !== 'string') {
    throw new RingcastError('invalid_message', 'data.status must be a string');
  }
  if (data.metadata !== undefined && !isRecord(data.metadata)) {
    throw new RingcastError('invalid_message', 'data.metadata must be an object');
  }
  checkSize(data);
  return data;
}

/** A client sets its status and metadata. Who it is stays as the token says. */
export function updatedMember(member: Member, update: PresenceUpdate, now: number): Member {
  const { status = member.status, metadata, ...others } = update;
  const entries = Object.entries({ ...member.metadata, ...others, ...(metadata as object | undefined) });
  const kept = entries.filter(([, value]) => value !== null);
  const state = {
    status: status as string,
    metadata: kept.length > 0 ? Object.fromEntries(kept) : undefined,
  };
  checkSize(state);
  return { ...member, ...state, last_seen: now };
}

/** About what a member's status and metadata take once parsed: `{}` is two bytes of JSON, and a whole object. */
export function heapBytesOf({ status, metadata }: Pick<Member, 'status' | 'metadata'>): number {
  const json = JSON.stringify([status, metadata]);
  return json.length + VALUE_BYTES * (json.length - json.replace(/[{[,]/g, '').length);
}

/** All of a list's readers ask. */
const snapshotBytes = new WeakMap<PresenceSnapshot, number>();

export function snapshotBytesOf(snapshot: PresenceSnapshot): number {
  if (!snapshotBytes.has(snapshot)) {
    const sizes = snapshot.members.map((member) =>
      member.metadata ? heapBytesOf(member) : member.status.length,
    );
    snapshotBytes.set(
      snapshot,
      sizes.reduce((total, size) => total + MEMBER_BYTES + size, MEMBER_BYTES),
    );
  }
  return snapshotBytes.get(snapshot)!;
}

function checkSize(state: unknown): void {
  if (Buffer.byteLength(JSON.stringify(state)) <= MAX_MEMBER_STATE_BYTES) return;
  throw new RingcastError('message_too_large', `Presence data is limited to ${MAX_MEMBER_STATE_BYTES} bytes`);
}
