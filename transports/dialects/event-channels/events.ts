import { shared } from '../../../core/envelope.ts';
import { joinMembers, jsonText, pick } from '../../../core/json/members.ts';
import type { DialectEvent } from '../dialect-view.ts';
import { dataOf } from '../fields.ts';
import { channelOf } from './channel.ts';

const ISO_TIME = /^\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d(?:\.\d+)?(?:Z|[+-]\d\d:\d\d)$/;

export function channelEvent(
  type: string,
  atMs: number,
  topic: string | undefined,
  fields: object,
): DialectEvent {
  return {
    json: jsonText({
      type,
      timestamp: new Date(atMs).toISOString(),
      channel: topic && channelOf(topic),
      ...fields,
    }),
  };
}

export const plainEvent = shared((message): DialectEvent => {
  const data = dataOf(message);
  const { timestamp: given } = pick(data, 'timestamp');
  const timestamp =
    typeof given === 'string' && ISO_TIME.test(given) ? given : new Date(message.timestamp).toISOString();
  const head = { type: message.type, timestamp, channel: channelOf(message.topic) };
  return { json: data.isObject ? joinMembers(head, data) : jsonText({ ...head, result: data }) };
});
