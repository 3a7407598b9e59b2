import { quote } from '../../core/errors.ts';
import type { Fields } from '../fields.ts';
import type { BodyError } from '../limits.ts';
import { unread } from '../unread.ts';

/** Cuts a body's text into JSON objects. Both methods throw a `BodyError` when it cannot be done. */
export interface Framer {
  feed(text: string): void;
  end(): void;
}

export interface FrameSink {
  /** See `Output.parse`. */
  parse(json: string): unknown;
  onObject(event: Fields, json: string): void;
  onDoneMarker(): void;
}

export function notJson(text: string): BodyError {
  return unread(`Expected a JSON object, and got ${quote(text)}`);
}
