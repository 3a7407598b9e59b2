import type { StreamOutcome } from '../protocol.ts';
import type { Stream } from '../subscription/stream.ts';

/** A provider's HTTP response; what its SDK returned; a stream of bytes, events or text; or a whole text. */
type Answer = Response | ReadableStream<unknown> | AsyncIterable<unknown> | object | string;

/** An answer, a promise of one, or a function that asks for one and gives up when `signal` aborts. */
export type PipeSource =
  ((signal: AbortSignal) => Answer | PromiseLike<Answer>) | PromiseLike<Answer> | Answer;

export interface PipeOptions {
  /** Generated when absent. Piping to an id again replaces the earlier attempt. */
  id?: string;
  /** Detected when absent. */
  format?:
    | 'openai'
    | 'openai-responses'
    | 'anthropic'
    | 'gemini'
    | 'bedrock'
    | 'ollama'
    | 'ai-sdk'
    | 'gemini-interactions'
    | 'ag-ui'
    | 'ndjson'
    | 'text';
  metadata?: Record<string, unknown>;
  /** Cancel once the topic has had no subscriber for this long. */
  cancelUnwatchedSeconds?: number;
  /** Start a new attempt even if the last was stopped. For a user's wish, and never for an automatic retry. */
  regenerate?: boolean;
  /** Add to the message that has this id. By default, only if it ended waiting for an approval. */
  continue?: boolean;
  /** Whether the source is one model call, and so ends at that call's ending even if it stays open. */
  single?: boolean;
  /** How long tokens after the first may gather, to travel as one. Default 40; 0 sends each at once. */
  gatherMs?: number;
  signal?: AbortSignal;
}

export interface PipeResult extends StreamOutcome {
  reason?: string;
  code?: string;
  message?: string;
  /**
   * What readers were shown, to be saved. Absent only if the server no longer has it. Not enumerable, so that
   * a result which is logged or sent on does not take the answer along.
   */
  readonly answer?: Stream;
}
