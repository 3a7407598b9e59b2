import { dataBytesOf, shared } from './envelope.ts';
import { valuesAt } from './json/paths.ts';
import type { Message } from './message.ts';

/** So many of a message's values are kept for its other readers, who mostly ask for the same. */
const MAX_SHARED_VALUES = 32;

export interface Filter {
  readonly types?: readonly string[] | undefined;
  /** Values that `data` must have, by field name or dotted path. */
  readonly data?: Readonly<Record<string, string | number | boolean | null>> | undefined;
}

/** Whether a message is of a type that the filter takes. That needs no look at its data. */
export function takesType({ types }: Filter, { type }: Message): boolean {
  return types?.includes(type) ?? true;
}

/** Reads the message's data at most once, however many the filters are, and builds no object of it. */
export function passesAny(filters: readonly Filter[], message: Message): boolean {
  const paths: string[] = [];
  for (const filter of filters) {
    if (!takesType(filter, message)) continue;
    if (filter.data === undefined) return true;
    paths.push(...Object.keys(filter.data));
  }
  const values = paths.length > 0 ? valuesOf(message, paths) : undefined;
  return filters.some(
    (filter) =>
      takesType(filter, message) &&
      Object.entries(filter.data!).every(([path, wanted]) => values!.get(path) === wanted),
  );
}

const knownValuesOf = shared(() => new Map<string, unknown>());

function valuesOf(message: Message, paths: readonly string[]): ReadonlyMap<string, unknown> {
  const known = knownValuesOf(message);
  if (paths.every((path) => known.has(path))) return known;
  const values = valuesAt(dataBytesOf(message), paths);
  if (known.size + paths.length <= MAX_SHARED_VALUES)
    for (const path of paths) known.set(path, values.get(path));
  return values;
}
