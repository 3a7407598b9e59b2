import { quote } from '../../core/errors.ts';
import { textOf, type Fields } from '../fields.ts';
import { BodyError, MAX_DEPTH } from '../limits.ts';

/** One step of a JSON path: `.name`, `[0]` or `['name']`. */
const STEP = /\.([^.[]+)|\[(\d+)\]|\[(["'])(.*?)\3\]/gy;

/** Vertex AI streams a call's arguments as values at JSON paths, and a string in pieces. */
export function setPartialArgument(input: Fields, piece: Fields): void {
  const path = textOf(piece.jsonPath);
  const matches = [...path.slice(1).matchAll(STEP)];
  const steps = matches.map(([, name, index, , quoted]) =>
    index === undefined ? (name ?? quoted!) : Number(index),
  );
  const isRead = matches.reduce((length, [text]) => length + text.length, 1) === path.length;
  if (!isRead || steps.length === 0 || steps.length > MAX_DEPTH) throw badPath(path);
  let holder = input;
  for (const [depth, step] of steps.entries()) {
    const fits = Array.isArray(holder)
      ? typeof step === 'number' && step <= holder.length
      : typeof step === 'string';
    if (!fits) throw badPath(path);
    const before = Object.hasOwn(holder, step) ? holder[step] : undefined;
    const next = steps[depth + 1];
    const inner = typeof before === 'object' && before !== null ? before : typeof next === 'number' ? [] : {};
    const value = next === undefined ? valueOf(piece, before) : inner;
    // Not by assignment, which `__proto__` would turn into something else.
    Object.defineProperty(holder, step, { value, enumerable: true, writable: true, configurable: true });
    holder = inner as Fields;
  }
}

function valueOf({ stringValue, numberValue, boolValue }: Fields, before: unknown): unknown {
  return typeof stringValue === 'string' ? textOf(before) + stringValue : (numberValue ?? boolValue ?? null);
}

function badPath(path: string): BodyError {
  return new BodyError('stream_malformed', `A tool call has an argument at the path ${quote(path)}`);
}
