import type { Answer } from './answer.ts';
import type { Fields } from './fields.ts';
import type { Output } from './output.ts';

/** One provider's vocabulary. How its objects are framed (SSE, JSON lines, one body) is not its concern. */
export interface Format {
  readonly name:
    | 'openai'
    | 'openai-responses'
    | 'anthropic'
    | 'gemini'
    | 'gemini-interactions'
    | 'bedrock'
    | 'ollama'
    | 'ai-sdk'
    | 'ag-ui'
    | 'ndjson';
  /** Whether this object belongs to this format and to no other. */
  recognizes(event: Fields): boolean;
  open(output: Output, answer: Answer): FormatReader;
}

export interface FormatReader {
  /** `json` is the text that `event` was parsed from. */
  read(event: Fields, json: string): void;
  readonly template?: ChunkTemplate | undefined;
  /** For the one provider whose model calls may end at `[DONE]`. */
  onDoneMarker?(): void;
  /**
   * For a protocol that describes a whole message: nothing more will come, and a reader that ends no stream here
   * leaves it truncated. A provider's reader has none. It reports each model call to the `Answer` instead.
   */
  finish?(by: 'done-marker' | 'end-of-body'): void;
}

/** Reads the SSE events that say nothing but a token, on their UTF-8 bytes and with no parsing. */
export interface ChunkTemplate {
  readonly isLearned: boolean;
  /** Adds each token's start and end to `bounds`, and returns where the first event that does not fit begins. */
  match(bytes: Buffer, start: number, bounds: number[], end?: number): number;
}
