import { isRecord } from '../../core/access/shape.ts';
import { quote, RingcastError } from '../../core/errors.ts';
import { checkedJson, FieldReader } from '../../core/json/field-reader.ts';
import type { Limits } from '../../core/limits/limits.ts';
import { type Draft, draftOf, jsonBytes } from '../../core/message.ts';
import { namedStream, streamIdOf } from '../../core/streams/stream-data.ts';
import { toUtf8 } from '../../core/text.ts';
import { checkTopic } from '../../core/topic.ts';
import { maxRequestBytes } from '../http/body.ts';
import { validator } from '../schema/compile.ts';
import { LABEL, object } from '../schema/shapes.ts';
import { fold, type Folding, INGRESS_SENDER } from './folding.ts';
import type { Arrival } from './listener.ts';

const reader = new FieldReader('type', 'event', 'headers');
const checkType = validator<{ type: string }>(object({ type: LABEL }));

/** The whole payload is the message's `data`. Throws what a publish of it would be refused with. */
export function draftOfArrival(
  { payload, key }: Arrival,
  topic: string,
  transientTypes: readonly string[],
  limits: Limits,
): Draft {
  checkTopic(topic, limits.maxTopicLength);
  const data =
    payload.length > maxRequestBytes(limits) ? payload : checkedJson(toUtf8(payload), limits.maxJsonDepth);
  if (data.length > limits.maxMessageBytes)
    throw new RingcastError(
      'message_too_large',
      `The payload is ${data.length} bytes, and the limit is ${limits.maxMessageBytes}`,
    );
  const { type } = checkType({ type: typeOf(data, limits) });
  if (type.startsWith('presence.'))
    throw new RingcastError('invalid_message', `Only the server sends ${quote(type)}`);
  return draftWith(topic, type, data, { idempotencyKey: key, transient: transientTypes.includes(type) });
}

/** The draft as a message of a stream, if its channel's events make up streams and it is one of those. */
export function folded(draft: Draft, folding: Folding | undefined, limits: Limits): Draft | undefined {
  const step = folding && fold(draft.type, draft.data, folding);
  if (!step || step.data.length > limits.maxMessageBytes) return undefined;
  return draftWith(draft.topic, step.type, step.data, { idempotencyKey: draft.idempotencyKey });
}

/** The ending for the stream that a refused payload was part of, which would otherwise complete with a hole. */
export function failureOf(
  { payload, key }: { payload: Buffer; key: string | undefined },
  topic: string,
  { code, message }: RingcastError,
  limits: Limits,
): Draft | undefined {
  const id = code === 'invalid_topic' ? undefined : streamNamedIn(payload, limits);
  if (id === undefined) return undefined;
  const data = jsonBytes({ stream_id: id, code, message: `A message of the stream was lost: ${message}` });
  return draftWith(topic, 'stream.error', data, { idempotencyKey: key });
}

function streamNamedIn(payload: Buffer, limits: Limits): string | undefined {
  try {
    return namedStream(typeOf(payload, limits), payload);
  } catch {
    return undefined;
  }
}

function draftWith(topic: string, type: string, data: Buffer, options: Partial<Draft>): Draft {
  const id = streamIdOf(type, data);
  const stream =
    id === undefined ? undefined : { id, producer: `rest:${INGRESS_SENDER}`, cancelUnwatchedMs: 0 };
  return draftOf(topic, type, data, INGRESS_SENDER, { ...options, stream });
}

function typeOf(data: Buffer, { maxJsonDepth }: Limits): string {
  const { type, event, headers } = reader.fields;
  if (!reader.read(data, maxJsonDepth)) return 'message';
  const given: unknown = headers.present && JSON.parse(headers.raw().toString());
  const names = [type.text(), isRecord(given) ? given.event : undefined, event.text()];
  return names.find((name): name is string => typeof name === 'string' && name !== '') ?? 'message';
}
