/** The most characters in one event, and in the arguments of unfinished calls. Events may hold whole images. */
export const MAX_EVENT_CHARS = 8 * 1024 * 1024;
export const MAX_TOOL_CALLS = 4096;
/** Applies to what is passed on to readers: arguments, results and usage. */
export const MAX_DEPTH = 64;
export { MAX_DELTA_CHARS } from '../core/streams/events.ts';

/** A fault in a producer's body. It becomes the stream's `stream.error`. */
export class BodyError extends Error {
  readonly code: 'stream_malformed' | 'stream_truncated' | 'stream_too_large';

  constructor(code: BodyError['code'], message: string) {
    super(message);
    this.code = code;
  }
}

export function eventTooLarge(): BodyError {
  return new BodyError('stream_too_large', `One event is longer than ${MAX_EVENT_CHARS} characters`);
}

/** Returns `value` if it is shallow enough to be written out again without overflowing a stack. */
export function checkDepth<T>(value: T, depth = 1): T {
  if (typeof value !== 'object' || value === null) return value;
  if (depth > MAX_DEPTH)
    throw new BodyError('stream_malformed', `A value is nested more than ${MAX_DEPTH} deep`);
  for (const member of Object.values(value)) checkDepth(member, depth + 1);
  return value;
}
