import type { Filter, Message } from '../protocol.ts';

/** The server's test, repeated here because subscriptions that overlap share what the server sends. */
export function passesFilter({ type, data }: Message, filter: Filter = {}): boolean {
  const valueAt = (path: string) =>
    data?.[path] ?? path.split('.').reduce((value, field) => value?.[field], data);
  return (
    (filter.types?.includes(type) ?? true) &&
    Object.entries(filter.data ?? {}).every(([path, value]) => valueAt(path) === value)
  );
}
