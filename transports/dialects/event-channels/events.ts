import { isRecord } from '../../../core/access/shape.ts';
import { contentOf } from '../../../core/envelope.ts';
import type { Message } from '../../../core/message.ts';
import { type DialectEvent, fieldsOf, shared } from '../dialect-view.ts';
import { joinMembers, membersOf } from '../members.ts';
import { channelOf, isRoom, REPORTED } from './channel.ts';

const ISO_TIME = /^\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d(?:\.\d+)?(?:Z|[+-]\d\d:\d\d)$/;

type Payload = readonly [type: string, fields: object];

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

export const eventsOf = shared((message): DialectEvent[] => {
  const { streamId, timestamp, topic } = message;
  if (streamId === undefined) return [plainEvent(message)];
  return payloadsOf(message, streamId).map(([type, fields]) =>
    channelEvent(type, timestamp, topic, { jobId: streamId, ...fields }),
  );
});

function plainEvent(message: Message): DialectEvent {
  const { data } = contentOf(message);
  const { timestamp: given } = fieldsOf(message);
  const timestamp =
    typeof given === 'string' && ISO_TIME.test(given) ? given : new Date(message.timestamp).toISOString();
  const head = { type: message.type, timestamp, channel: channelOf(message.topic) };
  return { json: joinMembers(head, membersOf(data) ?? [['result', data.toString()]]) };
}

function payloadsOf(message: Message, streamId: string): Payload[] {
  const { content, code, message: cause, finish_reason: finishReason } = fieldsOf(message);
  const family = isRoom(message.topic) ? 'ai_chat' : streamId.startsWith('upload_') ? 'upload' : 'generation';
  const chunk = (text: unknown, done: boolean): Payload[] =>
    family === 'upload' ? [] : [['ai_chat_chunk', { result: { streamId, text, done } }]];
  const failure = (error: unknown): Payload[] => [...chunk('', true), [`${family}_failed`, { error, code }]];
  if (code === REPORTED || finishReason === REPORTED) return [];
  switch (message.type) {
    case 'token':
      return chunk(content, false);
    case 'stream.reset':
      return [['ai_chat_reset', { result: { streamId } }]];
    case 'stream.error':
      return failure(cause);
    case 'stream.cancelled':
      return failure('The job was cancelled');
    case 'message.complete':
      if (family !== 'ai_chat')
        return [
          ...(content ? chunk('', true) : []),
          [`${family}_complete`, { progress: 100, result: resultOf(content) }],
        ];
      if (!content) return [];
      return [
        ...chunk('', true),
        [
          'ai_chat',
          {
            result: {
              id: streamId,
              content,
              provider: 'agent',
              timestamp: new Date(message.timestamp).toISOString(),
            },
          },
        ],
      ];
    default:
      return [];
  }
}

/** A backend may answer a job with its result as a JSON object. */
function resultOf(text: unknown): object {
  try {
    const result: unknown = JSON.parse(String(text));
    return isRecord(result) ? result : { text };
  } catch {
    return { text };
  }
}
