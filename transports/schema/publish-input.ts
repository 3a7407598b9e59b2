import type { PublishRequest } from '../../actors/publishing/publisher.ts';
import { RingcastError } from '../../core/errors.ts';
import type { Field } from '../../core/json/field-reader.ts';
import { messageId, type Stamp } from '../../core/message-id.ts';
import { NO_TTL } from '../../core/message.ts';
import { validator } from './compile.ts';
import { LABEL, object, PUBLISH_OPTIONS } from './shapes.ts';

export type PublishFields = Readonly<Record<'data' | 'ttl' | 'transient' | 'idempotency_key', Field>>;
type Options = { ttl?: number; transient?: boolean; idempotency_key?: string };

export const checkPublishOptions = validator<Options>(object(PUBLISH_OPTIONS));
const checkType = validator<Record<string, string>>(object({ type: LABEL, message_type: LABEL }));
const NO_OPTIONS: Options = {};
let lastCheckedType = 'message';

/** Reads a publish from its bytes. `data` is never parsed, and the schema is run only on what is unusual. */
export function publishRequestOf(
  topic: string | undefined,
  typeField: Field,
  fields: PublishFields,
): PublishRequest {
  const { data, ttl, transient, idempotency_key: key } = fields;
  if (topic === undefined) throw new RingcastError('invalid_topic', '"topic" is required, as a string');
  if (!data.present) throw new RingcastError('invalid_message', '"data" is required');
  let type = typeField.present ? typeField.text() : 'message';
  if (type !== lastCheckedType)
    type = lastCheckedType = checkType({ [typeField.name]: typeField.value() ?? 'message' })[typeField.name]!;
  const options =
    ttl.present || transient.present || key.present
      ? checkPublishOptions({
          ttl: optional(ttl),
          transient: optional(transient),
          idempotency_key: optional(key),
        })
      : NO_OPTIONS;
  return {
    topic,
    type,
    data: data.raw(),
    ttl: options.ttl ?? NO_TTL,
    transient: options.transient ?? false,
    idempotencyKey: options.idempotency_key,
  };
}

/** Many serializers write `null` for a field that was not set. */
function optional(field: Field): unknown {
  return field.value() ?? undefined;
}

export function receiptOf(stamp: Stamp): object {
  const { epoch, offset, timestamp } = stamp;
  return offset > 0
    ? { id: messageId(stamp), timestamp, epoch, offset }
    : { id: messageId(stamp), timestamp };
}
