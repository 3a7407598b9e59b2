import { ANY_DEPTH, FieldReader } from '../json/field-reader.ts';
import { type Draft, draftOf, jsonBytes } from '../message.ts';

const KEPT_CHARS = 64;
const reader = new FieldReader('content', 'call_id', 'index');

export interface Cause {
  readonly code: string;
  readonly message: string;
}

export const LOST_IN_BREAK: Cause = {
  code: 'producer_disconnected',
  message: "its producer's connection broke",
};

/** One sender's side of a stream. */
export interface Writer {
  readonly topic: string;
  readonly streamId: string;
  readonly sender: string;
  readonly producer: string;
}

/** Enough of a message to know it when it is sent again. */
export interface Fingerprint {
  readonly type: string;
  readonly text: string;
  /** -1 if it has none. */
  readonly index: number;
}

/** A message that did not enter its stream. Plain data. */
export interface Loss extends Writer {
  readonly cause: Cause;
  /** Present if its producer was told which message it was, and so may send it again. */
  readonly awaited?: Fingerprint | undefined;
  /** It was refused because an earlier one of its batch was. */
  readonly follows?: boolean;
}

export function fingerprintOf(type: string, data: Buffer, maxChars = KEPT_CHARS): Fingerprint {
  const { content, call_id: callId, index } = reader.fields;
  reader.read(data, ANY_DEPTH);
  const text = content.isString ? (content.value() as string) : (callId.text() ?? '');
  // A slice would keep the whole text alive.
  const kept = text.length > maxChars ? [...text.slice(0, maxChars)].join('') : text;
  return { type, text: kept, index: index.count() };
}

/** Where in its text a message repeats an earlier one, or -1. A retry may have gathered more text meanwhile. */
export function repeatsAt(message: Fingerprint, earlier: Fingerprint): number {
  const isTwin =
    message.text === earlier.text &&
    Math.min(message.index, earlier.index) >= 0 &&
    message.index !== earlier.index;
  return message.type === earlier.type && !isTwin ? message.text.indexOf(earlier.text) : -1;
}

/** In the producer's name, so that the fence refuses it once a retry has shut that one out. */
export function draftBy({ topic, streamId, sender, producer }: Writer, type: string, fields: object): Draft {
  const stream = { id: streamId, producer, cancelUnwatchedMs: 0 };
  return draftOf(topic, type, jsonBytes({ stream_id: streamId, ...fields }), sender, { stream });
}

export function lossMessageOf({ message }: Cause): string {
  return `A message of the stream was lost: ${message}`;
}

export function failureOf(writer: Writer, cause: Cause, fields?: object): Draft {
  return draftBy(writer, 'stream.error', { code: cause.code, message: lossMessageOf(cause), ...fields });
}

/** Says that messages may have been dropped here. It is part of the log, so any host can judge the completion. */
export function breakOf(writer: Writer): Draft {
  return draftBy(writer, 'stream.relay', { break: true });
}

export function isBreak({ type, data }: Pick<Draft, 'type' | 'data'>): boolean {
  return (
    type === 'stream.relay' && data.toString('latin1', Math.max(0, data.length - 14)) === ',"break":true}'
  );
}
