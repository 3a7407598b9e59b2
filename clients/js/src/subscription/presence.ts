import type { Frame, Message, Presence, PresenceUpdate } from '../protocol.ts';

export const isPresence = ({ type, epoch }: Message): boolean =>
  epoch === undefined && /^presence\.(join|update|leave|count)$/.test(type);

export function reducePresence(presence: Presence, { type, data }: Message): Presence {
  if (type === 'presence.count') return { members: [], count: data.count };
  const members = [...presence.members];
  const index = members.findIndex(({ client_id }) => client_id === data.client_id);
  if (type !== 'presence.leave') members[index < 0 ? members.length : index] = data;
  else if (index >= 0) members.splice(index, 1);
  return { members, count: members.length };
}

export const isOwnUpdate = (frame: Frame): boolean => frame.message_type === 'presence.update';

/** The one update that does what these two do in turn. */
export function mergeUpdate(before: PresenceUpdate = {}, update: PresenceUpdate): PresenceUpdate {
  const { status = before.status, metadata, ...fields } = update;
  return { status, metadata: { ...before.metadata, ...metadata, ...fields } };
}
