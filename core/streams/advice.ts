import { isRecord } from '../access/shape.ts';
import { checkedJson } from '../json/field-reader.ts';
import { jsonBytes } from '../message.ts';

const MAX_DETAILS = { sizeBytes: 16 * 1024, depth: 16 };

/** What a producer's error may say besides its code and message. */
export interface Advice {
  readonly details?: Record<string, unknown>;
  readonly retry_after_ms?: number;
}

/** Takes `retry_after` in seconds too. What is malformed or too large is left out, so the error still arrives. */
export function adviceIn({
  details,
  retry_after: seconds,
  retry_after_ms: ms,
}: Record<string, unknown>): Advice {
  const waitMs = typeof seconds === 'number' ? seconds * 1000 : ms;
  return {
    ...(isRecord(details) && fits(details) && { details }),
    ...(typeof waitMs === 'number' &&
      waitMs >= 0 &&
      waitMs < Infinity && { retry_after_ms: Math.ceil(waitMs) }),
  };
}

function fits(details: object): boolean {
  try {
    return checkedJson(jsonBytes(details), MAX_DETAILS.depth).length <= MAX_DETAILS.sizeBytes;
  } catch {
    return false;
  }
}
