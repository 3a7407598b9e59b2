import { envelopeOf } from './envelope.ts';
import type { Message } from './message.ts';

export interface Filter {
  readonly types?: readonly string[] | undefined;
  /** Values that `data` must have, by field name or dotted path. */
  readonly data?: Readonly<Record<string, string | number | boolean | null>> | undefined;
}

export function passes(filter: Filter, message: Message): boolean {
  if (filter.types !== undefined && !filter.types.includes(message.type)) return false;
  if (filter.data === undefined) return true;
  const { data } = envelopeOf(message);
  return Object.entries(filter.data).every(([path, wanted]) => valueAt(data, path) === wanted);
}

function valueAt(data: unknown, path: string): unknown {
  const literal = member(data, path);
  return literal === undefined ? path.split('.').reduce(member, data) : literal;
}

function member(value: unknown, name: string): unknown {
  const found = typeof value === 'object' && value !== null && Object.hasOwn(value, name);
  return found ? (value as Record<string, unknown>)[name] : undefined;
}
