import { isRecord } from '../access/shape.ts';

/** Token counts under one set of names, whichever provider reported them. */
export interface Usage {
  input_tokens?: number;
  output_tokens?: number;
  total_tokens?: number;
  [providerField: string]: unknown;
}

const MAX_FIELDS = 256;

/** The usage of two model calls. Numbers add up at every depth, and of anything else the later stands. */
export function sumUsage(earlier: Usage | undefined, later: Usage | undefined): Usage | undefined {
  if (earlier === undefined || later === undefined) return earlier ?? later;
  const sum = new Map(Object.entries(earlier));
  for (const [name, value] of Object.entries(later)) {
    const before = sum.get(name);
    if (typeof before === 'number' && typeof value === 'number') sum.set(name, before + value);
    else if (isRecord(before) && isRecord(value)) sum.set(name, sumUsage(before, value));
    else if (sum.has(name) || sum.size < MAX_FIELDS) sum.set(name, value ?? before ?? null);
  }
  return Object.fromEntries(sum);
}
