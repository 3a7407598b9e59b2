import { isRecord } from '../core/access/shape.ts';
import { fieldsOf, textOf, type Fields } from './fields.ts';
import { BodyError } from './limits.ts';

const WAY_OUT =
  "Pipe its text alone, or convert it to ndjson or AG-UI events. If it is the model's own answer, use format=text. " +
  "If it is an error response, give the provider's status.";
const EVENT_NAME = /[a-z][._:-](start|started|stream)$|^stream_event$|(^|[._:-])(delta|chunk)$/i;
const PROGRAMS_FIELDS = [
  'finish_reason',
  'finishReason',
  'stop_reason',
  'usageMetadata',
  'generated_text',
  'response_metadata',
  'additional_kwargs',
  'is_finished',
];

/** For a body that no format reads. */
export function unread(what: string): BodyError {
  return new BodyError('stream_malformed', `${what}. ${WAY_OUT}`);
}

/** Readers see the message, so it has an object's names and not its values, which may echo the request. */
export function describe(event: Fields): string {
  const type = textOf(event.type) || textOf(event.event_type) || textOf(event.event);
  if (type !== '') return `it has an event of the type ${JSON.stringify(type.slice(0, 64))}`;
  return `it has an object with the fields ${JSON.stringify(Object.keys(event).slice(0, 8).join(', ').slice(0, 128))}`;
}

/** Whether an object is a provider's or a framework's, by marks that a model's own JSON would hardly have. */
export function isMachines(event: Fields): boolean {
  const usage = fieldsOf(event.usage ?? event.meta);
  return (
    PROGRAMS_FIELDS.some((field) => field in event) ||
    Object.keys(usage).some((field) => /tokens|billed_units/i.test(field)) ||
    [event.type, event.event, event.event_type].some((name) => EVENT_NAME.test(textOf(name).slice(0, 128))) ||
    ('type' in event && ('session_id' in event || ('subtype' in event && 'cwd' in event))) ||
    (Array.isArray(event.data) && (event.object === 'list' || typeof event.created === 'number')) ||
    (typeof event.detail === 'string' && Object.keys(event).length === 1) ||
    (isRecord(event.message) && (event.message.role === 'assistant' || 'usage' in event.message))
  );
}
