import { isRecord } from '../access/shape.ts';
import type { Content } from '../envelope.ts';
import { ANY_DEPTH, FieldReader } from '../json/field-reader.ts';
import { deltaPieces, isDeltaType, isOpeningType, type StreamEvent } from './events.ts';
import { RESUME_TYPE } from './fence.ts';
import { awaitsApproval, PartList } from './part-list.ts';

export type Said = Pick<Content, 'type' | 'data'>;

const reader = new FieldReader('arguments', 'result');

/**
 * What a new attempt says first in order to continue the message, given the messages of the attempt before.
 * Readers forget an ended stream, so it is said again. An attempt that did not complete is being retried,
 * and leaves only what it had continued itself. With no `wish`, a message continues if it awaits an approval.
 */
export function continuationOf(messages: readonly Said[], wish: boolean | undefined): StreamEvent[] {
  const last = messages.findLastIndex(
    (message) =>
      message.type === 'message.complete' || (message.type === 'step.start' && dataOf(message).continues),
  );
  if (last < 0 || wish === false) return [];
  const earlier = messages.slice(0, last).filter(({ type }) => !isOpeningType(type) && type !== RESUME_TYPE);
  const list = new PartList();
  for (const message of earlier) list.add(message.type, dataOf(message));
  if (wish === undefined && !list.parts.some(awaitsApproval)) return [];

  const { content, usage } = dataOf(messages[last]!);
  const onlyInEnding = list.content === '' && typeof content === 'string' ? deltaPieces(content) : [];
  return [
    { type: 'step.start', repeats: true },
    ...earlier.flatMap(eventsOf),
    ...onlyInEnding.map((piece) => ({ type: 'token' as const, content: piece })),
    { type: 'step.start', continues: true, ...(isRecord(usage) && { usage }) },
  ];
}

function eventsOf(message: Said): StreamEvent[] {
  const { type } = message;
  const { stream_id, index, repeats, continues, usage, ...fields } = dataOf(message);
  if (repeats) return [];
  if (isDeltaType(type))
    return deltaPieces(fields.content as string).map(
      (content) => ({ ...fields, type, content }) as StreamEvent,
    );
  if (type !== 'tool.call' && (type !== 'tool.result' || fields.error))
    return [{ ...fields, type } as StreamEvent];
  const { call_id, name, origin } = fields;
  const { arguments: input, result } = reader.fields;
  reader.read(message.data, ANY_DEPTH);
  const spelled =
    type === 'tool.call'
      ? { name, argumentsJson: input.present ? input.raw().toString() : '{}' }
      : { resultJson: result.present ? result.raw().toString() : 'null' };
  return [{ type, call_id, origin, ...spelled } as StreamEvent];
}

function dataOf({ data }: Said): Record<string, unknown> {
  return JSON.parse(data.toString()) as Record<string, unknown>;
}
