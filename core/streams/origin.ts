import { isRecord } from '../access/shape.ts';

/** The UI protocol's event that a message was made of, so that a reader of that protocol gets it back. */
export interface Origin {
  readonly format: 'ai-sdk' | 'ag-ui';
  /** Absent if the message stands for no event of its own. */
  readonly event?: Record<string, unknown>;
  /** Fields left out of `event`, each with the name under which the message, or its part, has the value. */
  readonly moved?: Record<string, string>;
}

const MIN_MOVED_CHARS = 64;

/** `carried` are the fields of the message, or of its part. What is large is not sent twice. */
export function originOf(
  format: Origin['format'],
  event: Record<string, unknown>,
  carried: object = {},
): Origin {
  const kept: [string, unknown][] = [];
  const moved: [string, string][] = [];
  for (const [field, value] of Object.entries(event)) {
    const isLarge = typeof value === 'string' ? value.length >= MIN_MOVED_CHARS : value instanceof Object;
    const name = isLarge ? Object.entries(carried).find(([, other]) => other === value)?.[0] : undefined;
    if (name === undefined) kept.push([field, value]);
    else moved.push([field, name]);
  }
  return {
    format,
    event: Object.fromEntries(kept),
    ...(moved.length > 0 && { moved: Object.fromEntries(moved) }),
  };
}

/** The event behind a message's `data`: null if it stands for none, and absent if it is not from `format`. */
export function originalEvent(
  format: Origin['format'],
  data: Record<string, unknown>,
): Record<string, unknown> | null | undefined {
  const { origin, part } = data;
  if (!isRecord(origin) || origin.format !== format) return undefined;
  if (!isRecord(origin.event)) return null;
  if (!isRecord(origin.moved)) return origin.event;
  const carried = isRecord(part) ? part : data;
  const moved = Object.entries(origin.moved).map(([field, name]): [string, unknown] => [
    field,
    typeof name === 'string' ? carried[name] : undefined,
  ]);
  return { ...origin.event, ...Object.fromEntries(moved) };
}
