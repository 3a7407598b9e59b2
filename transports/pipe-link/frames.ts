import type { StreamOutcome } from '../../actors/messages.ts';
import { isRecord } from '../../core/access/shape.ts';
import { RingcastError } from '../../core/errors.ts';
import { parseMembers } from '../../core/json/command.ts';
import { ANY_DEPTH, FieldReader } from '../../core/json/field-reader.ts';
import { validator } from '../schema/compile.ts';
import { BOOLEAN, object, STRING } from '../schema/shapes.ts';
import { PIPE_OPTIONS, type PipeOptions, SOURCE_OPTIONS, type SourceOptions } from '../streams/open-pipe.ts';

/* The wire of docs/pipe-link.md. */

export const WINDOW_BYTES = 64 * 1024;
export const MAX_MESSAGE_BYTES = 256 * 1024;
/** So little is quick to parse, whatever its shape. */
const PLAINLY_PARSED_BYTES = 32 * 1024;
/** The first byte of a binary message, which no JSON text has. */
export const RECORDS_MARK = 0;
export const RECORD_HEADER_BYTES = 8;

/** What a backend keeps from `opened` for its return. */
export interface Resume {
  /** Shows that a valid token opened the attempt. */
  readonly pass?: string | undefined;
  /** What it continues, packed; or only the length of that, if it is too large. */
  readonly earlier: string | number;
}

export interface OpenFrame extends PipeOptions, SourceOptions {
  readonly token: string;
  readonly topic: string;
  readonly id: string;
  readonly attempt: string;
  readonly returning?: boolean;
  readonly resume?: Resume;
}

export type ServerFrame =
  | { type: 'opened'; stream_id: string; grace_ms: number; resume: Resume }
  | { type: 'streaming' }
  | { type: 'credit'; bytes: number }
  | ({ type: 'ended' } & Omit<StreamOutcome, 'topic' | 'isInterruption'>)
  | { type: 'refused'; code: string; message: string | undefined; retry_after_ms?: number };

const checkOpen = validator<OpenFrame>(
  object(
    {
      ...PIPE_OPTIONS,
      ...SOURCE_OPTIONS,
      token: STRING,
      topic: STRING,
      attempt: { ...STRING, pattern: '^[A-Za-z0-9_-]{1,64}$' },
      returning: BOOLEAN,
      resume: object({ pass: STRING, earlier: { type: ['string', 'integer'] } }, ['earlier']),
    },
    ['token', 'topic', 'id', 'attempt'],
  ),
);
export const checkSource = validator<SourceOptions>(object(SOURCE_OPTIONS));
const reader = new FieldReader('metadata');

/**
 * `fields` are unchecked: what is wrong with them costs only their stream. So they may be nested to any depth,
 * except in a large frame that is not known to be a service's.
 */
export function readFrame(
  bytes: Buffer,
  isServices: boolean,
): { type: unknown; ref: number; fields: object } {
  let parsed: unknown;
  try {
    parsed =
      isServices || bytes.length <= PLAINLY_PARSED_BYTES
        ? JSON.parse(bytes.toString())
        : parseMembers(bytes, ANY_DEPTH / 10);
  } catch (error) {
    if (error instanceof RingcastError) throw error;
    // The parser's own message quotes the frame, which may hold a token.
    throw new RingcastError('invalid_json', 'A frame is not valid JSON');
  }
  if (!isRecord(parsed)) throw invalid('A frame must be a JSON object');
  const { type, ref } = parsed;
  const fields = Object.fromEntries(Object.entries(parsed).filter(([, value]) => value !== null));
  return { type, ref: Number.isInteger(ref) ? (ref as number) : -1, fields };
}

/** Its `metadata` is JSON text, as the backend spelled it. */
export function readOpen(bytes: Buffer, fields: object): OpenFrame {
  try {
    reader.read(bytes, ANY_DEPTH / 10);
  } catch (error) {
    throw new RingcastError('invalid_request', (error as Error).message);
  }
  const { metadata } = reader.fields;
  return checkOpen('metadata' in fields ? { ...fields, metadata: metadata.raw().toString() } : fields);
}

export function invalid(cause: string): RingcastError {
  return new RingcastError('invalid_message', cause);
}
