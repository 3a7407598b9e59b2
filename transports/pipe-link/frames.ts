import type { StreamOutcome } from '../../actors/messages.ts';
import { RingcastError } from '../../core/errors.ts';
import { ANY_DEPTH, FieldReader } from '../../core/json/field-reader.ts';
import { validator } from '../schema/compile.ts';
import { BOOLEAN, object, STRING } from '../schema/shapes.ts';
import { PIPE_OPTIONS, type PipeOptions, SOURCE_OPTIONS, type SourceOptions } from '../streams/open-pipe.ts';

/* The wire of docs/pipe-link.md. */

export const WINDOW_BYTES = 64 * 1024;
export const MAX_MESSAGE_BYTES = 256 * 1024;
/** The first byte of a binary message, which no JSON text has. */
export const RECORDS_MARK = 0;
export const RECORD_HEADER_BYTES = 8;

export interface OpenFrame extends PipeOptions, SourceOptions {
  readonly token: string;
  readonly topic: string;
  readonly id: string;
  readonly attempt: string;
  readonly returning?: boolean;
}

export type ServerFrame =
  | { type: 'opened'; stream_id: string; grace_ms: number }
  | { type: 'streaming' }
  | { type: 'credit'; bytes: number }
  | ({ type: 'ended' } & Omit<StreamOutcome, 'topic' | 'isInterruption'>)
  | { type: 'refused'; code: string; message: string | undefined; retry_after_ms?: number };

export const checkOpen = validator<OpenFrame>(
  object(
    {
      ...PIPE_OPTIONS,
      ...SOURCE_OPTIONS,
      token: STRING,
      topic: STRING,
      attempt: { ...STRING, pattern: '^[A-Za-z0-9_-]{1,64}$' },
      returning: BOOLEAN,
    },
    ['token', 'topic', 'id', 'attempt'],
  ),
);
export const checkSource = validator<SourceOptions>(object(SOURCE_OPTIONS));
const reader = new FieldReader('type', 'ref', 'metadata');

/** `fields` are unchecked. Its `metadata` is JSON text, as the backend spelled it. */
export function readFrame(
  bytes: Buffer,
  start: number,
  end: number,
): { type: string | undefined; ref: number; fields: object } {
  const { type, ref, metadata } = reader.fields;
  reader.readObject('A frame', bytes, ANY_DEPTH / 10, start, end);
  const parsed = JSON.parse(bytes.toString('utf8', start, end)) as Record<string, unknown>;
  if (parsed.metadata !== undefined && parsed.metadata !== null) parsed.metadata = metadata.raw().toString();
  const fields = Object.fromEntries(Object.entries(parsed).filter(([, value]) => value !== null));
  return { type: type.text(), ref: ref.count(), fields };
}

export function invalid(cause: string): RingcastError {
  return new RingcastError('invalid_message', cause);
}
