import { isRecord } from '../../core/access/shape.ts';
import { adviceIn } from '../../core/streams/advice.ts';
import { fieldsOf, itemsOf, textOf, type Fields } from '../fields.ts';
import type { Output } from '../output.ts';

const ERROR_BODY_FIELDS = new Set([
  'error',
  'message',
  'code',
  'type',
  'status',
  'request_id',
  'error_type',
  'detail',
]);

/** Whether an event, or a whole response body, is a provider's report of an error. All formats share these shapes. */
export function isProviderError(event: Fields): boolean {
  const { error } = event;
  if (!error) return (event.type === 'error' || event.object === 'error') && messageOf(event) !== '';
  if (event.type === 'error' || event.event_type === 'error') return true;
  // A tool's error is part of the answer, and a failed response has content to read first.
  if ('toolCallId' in event || event.object === 'response') return false;
  if (textOf(fieldsOf(error).message) !== '' || (typeof error === 'string' && 'choices' in event))
    return true;
  return Object.keys(event).every((field) => ERROR_BODY_FIELDS.has(field));
}

/** Ends the stream with the provider's own code and message, which stand in `error` or beside it. */
export function failWith(output: Output, event: Fields, fallback = 'The provider reported an error'): void {
  const source = isRecord(event.error) ? event.error : event;
  const names = [source.code, source.type, source.status, source.error_type, source.__type].map(textOf);
  const name = names.find((candidate) => candidate !== '' && candidate !== 'error');
  const code = name ?? (typeof source.code === 'number' ? String(source.code) : 'provider_error');
  output.fail(code, messageOf(event) || fallback, adviceIn(source));
}

function messageOf(event: Fields): string {
  const { error, message, Message, errorText, detail, errors } = event;
  // Servers built on FastAPI give `detail`, or a list of faults there, each with a copy of the input.
  const first = fieldsOf(itemsOf(detail ?? fieldsOf(message).detail ?? errors)[0]);
  const places = [
    fieldsOf(error).message,
    message,
    Message,
    errorText,
    error,
    detail,
    fieldsOf(detail).message,
  ];
  return [...places, first.msg, first.message].map(textOf).find((text) => text !== '') ?? '';
}
