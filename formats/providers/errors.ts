import { isRecord } from '../../core/access/shape.ts';
import { adviceIn } from '../../core/streams/advice.ts';
import { fieldsOf, textOf, type Fields } from '../fields.ts';
import type { Output } from '../output.ts';

const ERROR_BODY_FIELDS = new Set(['error', 'message', 'code', 'type', 'status', 'request_id', 'error_type']);

/** Whether an event, or a whole response body, is a provider's report of an error. All formats share these shapes. */
export function isProviderError(event: Fields): boolean {
  const { error } = event;
  if (!error) return (event.type === 'error' || event.object === 'error') && messageOf(event) !== '';
  if (isRecord(error) && typeof error.message === 'string') return event.object !== 'response';
  return Object.keys(event).every((field) => ERROR_BODY_FIELDS.has(field));
}

/** Ends the stream with the provider's own code and message, which stand in `error` or beside it. */
export function failWith(output: Output, event: Fields, fallback = 'The provider reported an error'): void {
  const source = isRecord(event.error) ? event.error : event;
  const names = [source.code, source.type, source.status, source.error_type].map(textOf);
  const name = names.find((candidate) => candidate !== '' && candidate !== 'error');
  const code = name ?? (typeof source.code === 'number' ? String(source.code) : 'provider_error');
  output.fail(code, messageOf(event) || fallback, adviceIn(source));
}

function messageOf(event: Fields): string {
  return (
    textOf(fieldsOf(event.error).message) ||
    textOf(event.message) ||
    textOf(event.errorText) ||
    textOf(event.error)
  );
}
