/** A stream's content, as a producer reports it. The server adds `stream_id` and `index`. */
export type StreamEvent =
  | { type: 'token' | 'reasoning'; content: string }
  | { type: 'tool.start'; call_id: string; name: string }
  | { type: 'tool.input'; call_id: string; content: string }
  /** `argumentsJson` and `resultJson` are valid JSON text, kept as the producer spelled it. */
  | { type: 'tool.call'; call_id: string; name: string; argumentsJson: string }
  | { type: 'tool.result'; call_id: string; resultJson: string }
  | { type: 'tool.result'; call_id: string; error: unknown }
  | { type: 'stream.reset' }
  /** `content` replaces the joined tokens as the final text, for producers that send no tokens. */
  | { type: 'message.complete'; content?: string; finish_reason?: string; usage?: Usage }
  | { type: 'stream.error'; code: string; message: string }
  | { type: 'stream.cancelled'; reason: string };

/** Token counts under one set of names, whichever provider reported them. */
export interface Usage {
  input_tokens?: number;
  output_tokens?: number;
  total_tokens?: number;
  [providerField: string]: unknown;
}

export type StreamStatus = 'streaming' | 'completed' | 'failed' | 'cancelled';

const ENDINGS = new Map<string, StreamStatus>([
  ['message.complete', 'completed'],
  ['stream.error', 'failed'],
  ['stream.cancelled', 'cancelled'],
]);
const DELTAS = new Set(['token', 'reasoning', 'tool.input']);
const OTHERS = new Set(['stream.start', 'stream.reset', 'tool.start', 'tool.call', 'tool.result']);

/** The status that a stream has once a message of this type is its latest. */
export function statusAfter(type: string): StreamStatus {
  return ENDINGS.get(type) ?? 'streaming';
}

export function isDeltaType(type: string): boolean {
  return DELTAS.has(type);
}

export function isOpeningType(type: string): boolean {
  return type === 'stream.start' || type === 'stream.reset';
}

/** Whether a message of this type belongs to a stream when its `data` has a `stream_id`. */
export function isStreamType(type: string): boolean {
  return DELTAS.has(type) || OTHERS.has(type) || ENDINGS.has(type);
}
