import { contentOf } from '../../../core/envelope.ts';
import { type DialectEvent, fieldsOf, shared } from '../dialect-view.ts';
import { joinMembers, membersOf } from '../members.ts';
import { channelOf } from './channel.ts';

const ISO_TIME = /^\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d(?:\.\d+)?(?:Z|[+-]\d\d:\d\d)$/;

export function channelEvent(
  type: string,
  atMs: number,
  topic: string | undefined,
  fields: object,
): DialectEvent {
  return {
    json: JSON.stringify({
      type,
      timestamp: new Date(atMs).toISOString(),
      channel: topic && channelOf(topic),
      ...fields,
    }),
  };
}

export const plainEvent = shared((message): DialectEvent => {
  const { data } = contentOf(message);
  const { timestamp: given } = fieldsOf(message);
  const timestamp =
    typeof given === 'string' && ISO_TIME.test(given) ? given : new Date(message.timestamp).toISOString();
  const head = { type: message.type, timestamp, channel: channelOf(message.topic) };
  return { json: joinMembers(head, membersOf(data) ?? [['result', data.toString()]]) };
});
