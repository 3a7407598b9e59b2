import { isRecord } from '../../core/access/shape.ts';
import { quote, RingcastError } from '../../core/errors.ts';
import { ANY_DEPTH, checkedJson, FieldReader } from '../../core/json/field-reader.ts';
import type { Limits } from '../../core/limits/limits.ts';
import { type Draft, draftOf } from '../../core/message.ts';
import { type Cause, failureOf, lossMessageOf, type Writer } from '../../core/streams/loss.ts';
import { mentionedStream, namedStream, streamIdOf } from '../../core/streams/stream-data.ts';
import { toUtf8 } from '../../core/text.ts';
import { checkTopic } from '../../core/topic.ts';
import { maxRequestBytes } from '../http/body.ts';
import { validator } from '../schema/compile.ts';
import { LABEL, object } from '../schema/shapes.ts';
import {
  fold,
  type FoldedStream,
  type Folding,
  INGRESS_SENDER,
  lossFields,
  streamOfEvent,
  streamOfText,
} from './folding.ts';
import type { Arrival } from './listener.ts';
import type { Mapping } from './mapping.ts';

const PRODUCER = `rest:${INGRESS_SENDER}`;
const reader = new FieldReader('type', 'event', 'headers');
const checkType = validator<{ type: string }>(object({ type: LABEL }));

export interface IngressStream extends FoldedStream {
  readonly topic: string;
}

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
  const { type } = checkType({ type: typeOf(data) });
  if (type.startsWith('presence.'))
    throw new RingcastError('invalid_message', `Only the server sends ${quote(type)}`);
  return draftWith(topic, type, data, { idempotencyKey: key, transient: transientTypes.includes(type) });
}

/** The draft as a message of a stream, if its channel's events make up streams and it is one of those. */
export function folded(
  { topic, type, data, idempotencyKey }: Draft,
  folding: Folding | undefined,
): { stream: IngressStream; draft: Draft } | undefined {
  const step = folding && fold(type, data, folding);
  return (
    step && {
      stream: { ...step.stream, topic },
      draft: draftWith(topic, step.type, step.data, { idempotencyKey }),
    }
  );
}

/** The stream that a refused payload was part of. If it is no JSON, that is a guess at best. */
export function streamOfRefused(
  payload: Buffer,
  topic: string,
  { folding, withheld }: Pick<Mapping, 'folding' | 'withheld'>,
): { stream: IngressStream | undefined; isSure: boolean } {
  const among = (id: string | undefined, other: FoldedStream | undefined): IngressStream | undefined =>
    other ? { ...other, topic } : id === undefined ? undefined : { id, topic };
  try {
    const json = toUtf8(payload);
    const type = typeOf(json);
    if (withheld?.includes(type)) return { stream: undefined, isSure: true };
    const other = folding && streamOfEvent(type, JSON.parse(json.toString()), folding);
    return { stream: among(namedStream(type, json), other), isSure: true };
  } catch {
    return {
      stream: among(mentionedStream(payload), folding && streamOfText(payload, folding)),
      isSure: false,
    };
  }
}

export function writerOf({ topic, id }: IngressStream): Writer {
  return { topic, streamId: id, sender: INGRESS_SENDER, producer: PRODUCER };
}

/** The ending for a stream that would otherwise complete with a hole. */
export function failureIn(stream: IngressStream, cause: Cause, idempotencyKey: string | undefined): Draft {
  const fields = lossFields(stream, lossMessageOf(cause));
  return { ...failureOf(writerOf(stream), cause, fields), idempotencyKey };
}

function draftWith(topic: string, type: string, data: Buffer, options: Partial<Draft>): Draft {
  const id = streamIdOf(type, data);
  const stream = id === undefined ? undefined : { id, producer: PRODUCER, cancelUnwatchedMs: 0 };
  return draftOf(topic, type, data, INGRESS_SENDER, { ...options, stream });
}

function typeOf(data: Buffer): string {
  const { type, event, headers } = reader.fields;
  if (!reader.read(data, ANY_DEPTH)) return 'message';
  const given: unknown = headers.present && JSON.parse(headers.raw().toString());
  const names = [type.text(), isRecord(given) ? given.event : undefined, event.text()];
  return names.find((name): name is string => typeof name === 'string' && name !== '') ?? 'message';
}
