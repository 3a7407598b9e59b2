import { isRecord } from '../core/access/shape.ts';
import type { Output } from './output.ts';

/** A parsed JSON object from outside: any field may be missing or of any type. */
export type Fields = Record<string, unknown>;

/** One provider's vocabulary. How its objects are framed (SSE, JSON lines, one body) is not its concern. */
export interface Format {
  readonly name: 'openai' | 'openai-responses' | 'anthropic' | 'ai-sdk' | 'ndjson';
  /** Whether this object belongs to this format and to no other. */
  recognizes(event: Fields): boolean;
  open(output: Output): FormatReader;
}

export interface FormatReader {
  /** `json` is the text that `event` was parsed from. Unknown events are passed over. */
  read(event: Fields, json: string): void;
  readonly template?: ChunkTemplate;
  /** Nothing more will come. A reader that ends no stream here leaves it truncated. */
  finish?(by: 'done-marker' | 'end-of-body'): void;
}

/** Reads the SSE events that say nothing but a token, on their UTF-8 bytes and with no parsing. */
export interface ChunkTemplate {
  readonly isLearned: boolean;
  /** Adds each token's start and end to `bounds`, and returns where the first event that does not fit begins. */
  match(bytes: Buffer, start: number, bounds: number[]): number;
}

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
