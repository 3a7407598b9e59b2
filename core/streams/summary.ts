import { contentOf } from '../envelope.ts';
import { ANY_DEPTH, FieldReader } from '../json/field-reader.ts';
import type { Message, Position } from '../message.ts';
import { statusAfter, type StreamStatus } from './events.ts';

const reader = new FieldReader(
  'content',
  'call_id',
  'name',
  'arguments',
  'result',
  'error',
  'usage',
  'finish_reason',
  'code',
  'message',
  'reason',
);
type Name = keyof typeof reader.fields;

/** The named members of the data just read, as JSON text with the producer's own spellings. */
function members(...names: Name[]): string[] {
  return names
    .filter((name) => reader.fields[name].present)
    .map((name) => `"${name}":${reader.fields[name].raw()}`);
}

/** A stream's messages folded into one JSON object: what a reader would have assembled by `position`. */
export function summarize(streamId: string, messages: readonly Message[], position: Position): string {
  const { content, call_id: callId, usage } = reader.fields;
  const text = { token: '', reasoning: '' };
  const calls = new Map<string | undefined, string[]>();
  let status: StreamStatus = 'streaming';
  let ending = ['"usage":null'];
  for (const message of messages) {
    const { type } = message;
    reader.read(contentOf(message).data, ANY_DEPTH);
    status = statusAfter(type);
    if (type === 'token' || type === 'reasoning') text[type] += content.value() as string;
    else if (type === 'tool.call') calls.set(callId.text(), members('call_id', 'name', 'arguments'));
    else if (type === 'tool.result') calls.get(callId.text())?.push(...members('result', 'error'));
    else if (type === 'message.complete' && content.isString) text.token = content.value() as string;
    if (status !== 'streaming') {
      ending = [
        `"usage":${usage.present ? usage.raw() : null}`,
        ...members('finish_reason', 'code', 'message', 'reason'),
      ];
    }
  }
  const { epoch, offset } = position;
  const head = JSON.stringify({
    stream_id: streamId,
    status,
    epoch,
    offset,
    content: text.token,
    reasoning: text.reasoning,
  });
  const toolCalls = [...calls.values()].map((call) => `{${call.join(',')}}`);
  return `${head.slice(0, -1)},"tool_calls":[${toolCalls.join(',')}],${ending.join(',')}}`;
}
