import type { Untyped } from '../protocol.ts';

/** One part of an answer, as in the REST snapshot. `details` are the provider's own fields. */
export type Part = { step: number; id?: string; details?: Untyped } & (
  | { type: 'text'; text: string; citations?: Citation[] }
  | { type: 'reasoning'; text: string; signature?: string; redacted?: boolean }
  | {
      type: 'tool';
      id: string;
      name?: string;
      /** The arguments' JSON as far as it has come. */
      input: string;
      /** Set once the call is whole. */
      arguments?: Untyped;
      /** The latest output while the tool is still running. */
      progress?: Untyped;
      result?: Untyped;
      error?: Untyped;
      /** The provider runs it, so the application must not. */
      provider_executed?: boolean;
      /** The request waits for its answer until there is `approved`, a result or an error. */
      approval?: { id: string; approved?: boolean; reason?: string };
      signature?: string;
    }
  | { type: 'source'; url?: string; title?: string; media_type?: string; filename?: string }
  | { type: 'file'; url: string; media_type: string; filename?: string }
  | { type: 'data'; name: string; data: Untyped }
  | { type: 'metadata'; data: Untyped }
  /** Content of a kind that has no part of its own, under the provider's name for it. */
  | { type: 'opaque'; kind: string; data: Untyped }
);

/** `start` and `end` are in the provider's own units. */
export interface Citation {
  url?: string;
  title?: string;
  cited_text?: string;
  start?: number;
  end?: number;
  details?: Untyped;
}

/** The parts once `change` has been set on its part, and `piece` added to that part's text or input. */
export function withPart(
  parts: Part[],
  step: number,
  { id, ...change }: Untyped,
  isNew: boolean,
  piece: unknown,
): Part[] {
  const { type, name } = change;
  id ??= undefined;
  const isIt = (part: Untyped, at: number): boolean =>
    part.type === type &&
    (type !== 'data' || part.name === name) &&
    (id === undefined ? at === parts.length - 1 && part.step === step : part.id === id);
  let at = isNew ? -1 : parts.length - 1;
  while (at >= 0 && !isIt(parts[at], at)) at--;
  const part = { ...parts[at], ...change, ...(id !== undefined && { id }), step: parts[at]?.step ?? step };
  const field = type === 'tool' ? 'input' : /^(text|reasoning)$/.test(type) && 'text';
  if (field) part[field] = textOf(part[field]) + textOf(piece);
  const next = [...parts];
  next[at < 0 ? parts.length : at] = part;
  return next;
}

function textOf(value: unknown): string {
  return typeof value === 'string' ? value : '';
}

/** The texts of one type, with a blank line where a step, a call or a new summary comes between two. */
export function shown(parts: Part[], type: 'text' | 'reasoning'): string {
  let text = '';
  let step = -1;
  for (const part of parts) {
    if (part.type === 'tool') step = -1;
    if (part.type !== type || !part.text) continue;
    if (text && (part.step !== step || (type === 'reasoning' && 'id' in part))) text += '\n\n';
    text += part.text;
    step = part.step;
  }
  return text;
}
