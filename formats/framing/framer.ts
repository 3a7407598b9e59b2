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
  onObject(event: Fields, json: string): void;
  onDoneMarker(): void;
}

export function notJson(text: string): BodyError {
  return unread(`Expected a JSON object, and got ${quote(text)}`);
}

/** JSON has no `undefined`, so that stands for text that is not JSON. */
export function tryParse(json: string): unknown {
  try {
    return JSON.parse(json);
  } catch {
    return undefined;
  }
}
