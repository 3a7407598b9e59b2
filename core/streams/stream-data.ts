import { quote, RingcastError } from '../errors.ts';
import { ANY_DEPTH, FieldReader } from '../json/field-reader.ts';
import type { Draft } from '../message.ts';
import { isDeltaType, isOpeningType, isStreamType, statusAfter } from './events.ts';

const STREAM_ID = /^[A-Za-z0-9_.:-]{1,128}$/;
const reader = new FieldReader('stream_id', 'content', 'call_id', 'name', 'part_id', 'part', 'regenerate');
const beginning = new FieldReader('content', 'continue');
const partReader = new FieldReader('type');

export function checkStreamId(id: string): void {
  if (STREAM_ID.test(id)) return;
  throw new RingcastError('invalid_stream', `Stream id ${quote(id)} must be 1 to 128 of A-Z a-z 0-9 _ . : -`);
}

/** The stream that a published message belongs to, if any. Throws if it lacks what its type needs. */
export function streamIdOf(type: string, data: Buffer, start = 0, end = data.length): string | undefined {
  if (!isStreamType(type) || !mayNameStream(data, start, end)) return undefined;
  const { stream_id: idField, content, call_id: callId, name, part_id: partId, part } = reader.fields;
  if (!reader.read(data, ANY_DEPTH, start, end) || !idField.present) return undefined;
  const id = idField.text();
  if (id === undefined && idField.value() === null) return undefined;
  if (id === undefined) throw lacks(type, 'stream_id');
  checkStreamId(id);
  if (isDeltaType(type) && !content.isString) throw lacks(type, 'content');
  if (type.startsWith('tool.') && !callId.isString) throw lacks(type, 'call_id');
  if ((type === 'tool.start' || type === 'tool.call') && !name.isString) throw lacks(type, 'name');
  if (type === 'part.input' && !partId.isString) throw lacks(type, 'part_id');
  if ((type === 'part.add' || type === 'part.update') && !(part.present && hasType(part.raw())))
    throw lacks(type, 'part.type');
  return id;
}

function hasType(part: Buffer): boolean {
  return partReader.read(part, ANY_DEPTH) && partReader.fields.type.isString;
}

/** The stream that a message names, whatever else is wrong with it. */
export function namedStream(type: string, data: Buffer): string | undefined {
  const id = isStreamType(type) && reader.read(data, ANY_DEPTH) ? reader.fields.stream_id.text() : undefined;
  return id !== undefined && STREAM_ID.test(id) ? id : undefined;
}

/** The stream that text seems to name, though it is no valid JSON. */
export function mentionedStream(text: Buffer): string | undefined {
  const id = mentioned(text, 'stream_id');
  return id !== undefined && STREAM_ID.test(id) ? id : undefined;
}

/** The short string that follows a key in such text. */
export function mentioned(text: Buffer, key: string): string | undefined {
  const at = text.indexOf(`"${key}"`);
  const start = at + key.length + 2;
  return at < 0 ? undefined : /^\s*:\s*"([^"\\]*)"/.exec(text.toString('utf8', start, start + 256))?.[1];
}

/** Whether an opening's data asks for a new attempt even if the last was stopped. */
export function regenerates(data: Buffer): boolean {
  const { regenerate } = reader.fields;
  return reader.read(data, ANY_DEPTH) && regenerate.present && regenerate.value() === true;
}

/** Whether a message that is no opening could be the first of an answer, and does not say that it adds to one. */
export function mayBeginAnswer({ type, data, ends }: Draft): boolean {
  const isCompletion = type === 'message.complete';
  if (isOpeningType(type) || type === 'tool.result' || !(isCompletion || statusAfter(type) === 'streaming'))
    return false;
  const { content, continue: continues } = beginning.fields;
  beginning.read(data, ANY_DEPTH, 0, ends?.[0] ?? data.length);
  return !(continues.present && continues.value() === true) && (!isCompletion || content.isString);
}

/** Readers keep an earlier attempt's metadata, unless an opening has its own. */
export function withOwnMetadata(data: Buffer): Buffer {
  if (data.includes('"metadata"')) return data;
  return Buffer.concat([data.subarray(0, data.lastIndexOf('}')), Buffer.from(',"metadata":{}}')]);
}

/** Spares most plain tokens a second scan: the key has an underscore, or else an escape for one. */
function mayNameStream(data: Buffer, start: number, end: number): boolean {
  for (let index = start; index < end; index++) if (data[index] === 0x5f || data[index] === 0x5c) return true;
  return false;
}

function lacks(type: string, field: string): RingcastError {
  return new RingcastError('invalid_message', `In a stream, ${quote(type)} needs data.${field} as a string`);
}
