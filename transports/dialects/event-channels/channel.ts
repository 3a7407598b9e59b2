import { quote, RingcastError } from '../../../core/errors.ts';
import { segmentId, topicSegment } from '../../../core/topic.ts';

/** Marks the ending of a job's stream when its worker has published the ending itself. */
export const REPORTED = 'reported';

export function userTopic(userId: string): string {
  return `user.${topicSegment(userId)}.channel`;
}

export function isRoom(topic: string): boolean {
  return topic.startsWith('room.');
}

export function topicOf(channel: string): string {
  const [, kind, id] = /^(user|channel):(.+)$/s.exec(channel) ?? [];
  if (id === undefined)
    throw new RingcastError(
      'invalid_topic',
      `A channel is "user:<id>" or "channel:<id>", not ${quote(channel)}`,
    );
  return kind === 'user' ? userTopic(id) : `room.${topicSegment(id)}`;
}

export function channelOf(topic: string): string {
  return `${isRoom(topic) ? 'channel' : 'user'}:${segmentId(topic.split('.')[1]!)}`;
}
