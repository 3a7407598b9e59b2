import { isRecord } from '../core/access/shape.ts';

/** A parsed JSON object from outside: any field may be missing or of any type. */
export type Fields = Record<string, unknown>;

const NO_FIELDS: Fields = Object.freeze({});
const NO_ITEMS: readonly unknown[] = Object.freeze([]);

export function fieldsOf(value: unknown): Fields {
  return isRecord(value) ? value : NO_FIELDS;
}

export function itemsOf(value: unknown): readonly unknown[] {
  return Array.isArray(value) ? value : NO_ITEMS;
}

export function textOf(value: unknown): string {
  return typeof value === 'string' ? value : '';
}

export function recordsOf(value: unknown): Fields[] {
  return itemsOf(value).filter(isRecord);
}

export function numberOf(value: unknown): number | undefined {
  return typeof value === 'number' ? value : undefined;
}

/** Providers fill the fields that they do not use with null, "", [] and {}, or with objects of those. */
export function isBlank(value: unknown): boolean {
  const isEmpty = (inner: unknown) =>
    !inner || (typeof inner === 'object' && Object.keys(inner).length === 0);
  return !value || (typeof value === 'object' && Object.values(value).every(isEmpty));
}

/** Without the fields that are null, undefined or "". */
export function filled<T extends object>(fields: T): { [Name in keyof T]?: NonNullable<T[Name]> } {
  const entries = Object.entries(fields).filter(([, value]) => (value ?? '') !== '');
  return Object.fromEntries(entries) as ReturnType<typeof filled<T>>;
}

/** Applies a delta of a kind that we do not know: its strings go on, and its other fields replace. */
export function mergeInto(block: Fields, delta: Fields): void {
  for (const [field, value] of Object.entries(delta)) {
    if (field !== '__proto__')
      block[field] = typeof value === 'string' ? textOf(block[field]) + value : value;
  }
}

/** JSON has no `undefined`, so that stands for text that is not JSON. */
export function tryParse(json: string): unknown {
  try {
    return JSON.parse(json);
  } catch {
    return undefined;
  }
}
