import { quote } from '../../core/errors.ts';
import { adviceIn } from '../../core/streams/advice.ts';
import { isStreamType } from '../../core/streams/events.ts';
import type { Part } from '../../core/streams/parts.ts';
import { fieldsOf, textOf, type Fields } from '../fields.ts';
import type { Format } from '../format.ts';
import { BodyError, checkDepth } from '../limits.ts';
import type { Output } from '../output.ts';
import { spelledInput } from '../tool-calls.ts';

/** Lines of `{type, data}` with the stream's own message types. The end of the body completes it. */
export const ndjson: Format = {
  name: 'ndjson',
  recognizes: (event) =>
    isStreamType(textOf(event.type)) && ('data' in event || textOf(event.type).includes('.')),
  open: (output) => ({
    read: (event, json) => readLine(output, event, json),
    finish: () => output.complete(),
  }),
};

export function readLine(output: Output, event: Fields, json: string): void {
  const { type } = event;
  const data = fieldsOf(event.data);
  if (typeof type !== 'string') throw new BodyError('stream_malformed', `A line has no type: ${quote(json)}`);
  switch (type) {
    case 'token':
    case 'reasoning':
      return output.delta(type, required(type, data, 'content'), textOf(data.part_id) || undefined);
    case 'tool.start':
      return output.add({
        type,
        call_id: required(type, data, 'call_id'),
        name: required(type, data, 'name'),
      });
    case 'tool.input':
      return output.toolInput(required(type, data, 'call_id'), required(type, data, 'content'));
    case 'tool.call':
      return output.add({
        type,
        call_id: required(type, data, 'call_id'),
        name: required(type, data, 'name'),
        argumentsJson: spelledInput(event, json, 'data', 'arguments') || '{}',
      });
    case 'tool.result': {
      const outcome = data.error
        ? { error: checkDepth(data.error) }
        : { resultJson: spelledInput(event, json, 'data', 'result') || 'null' };
      return output.add({ type, call_id: required(type, data, 'call_id'), ...outcome });
    }
    case 'part.input':
      return output.partInput(required(type, data, 'part_id'), required(type, data, 'content'));
    case 'part.add':
    case 'part.update':
      return readPart(output, type, fieldsOf(data.part));
    case 'step.start':
    case 'step.reset':
    case 'stream.reset':
      return output.add({ type });
    case 'message.complete':
      return output.complete(data.finish_reason, data.usage, {
        content: textOf(data.content) || undefined,
        details: data.provider
          ? { ...fieldsOf(data.details), provider: textOf(data.provider) }
          : data.details,
      });
    case 'stream.error':
      return output.fail(
        textOf(data.code) || 'provider_error',
        textOf(data.message) || 'The producer failed',
        adviceIn(data),
      );
    case 'stream.cancelled':
      return output.add({ type, reason: textOf(data.reason) || 'cancelled' });
  }
}

/** A text that comes whole is sent as a delta all the same, so that it is in `content`. */
function readPart(output: Output, type: 'part.add' | 'part.update', part: Fields): void {
  if (typeof part.type !== 'string') throw lacks(type, 'part.type');
  const { text, ...fields } = part;
  const isProse = part.type === 'text' || part.type === 'reasoning';
  output.add({ type, part: (isProse ? fields : part) as unknown as Part });
  if (isProse) output.delta(part.type === 'text' ? 'token' : 'reasoning', text, textOf(part.id) || undefined);
}

function required(type: string, data: Fields, field: string): string {
  const value = data[field];
  if (typeof value === 'string') return value;
  throw lacks(type, field);
}

function lacks(type: string, field: string): BodyError {
  return new BodyError('stream_malformed', `A ${type} line needs a string in data.${field}`);
}
