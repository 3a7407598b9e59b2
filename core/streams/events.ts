import type { Advice } from './advice.ts';
import type { Origin } from './origin.ts';
import type { Part } from './parts.ts';
import type { Usage } from './usage.ts';

export type { Usage };

/** A stream's content, as a producer reports it. The server adds `stream_id` and `index`. */
export type StreamEvent =
  | DeltaEvent
  | (PartEvent & { origin?: Origin })
  | { type: 'stream.reset' }
  /** `content` replaces the joined tokens as the final text, for producers that send no tokens. */
  | { type: 'message.complete'; content?: string; finish_reason?: string; usage?: Usage; details?: unknown }
  | ({ type: 'stream.error'; code: string; message: string } & Advice)
  | { type: 'stream.cancelled'; reason: string };

/** Neighbours that are equal in all but `content` may be joined. */
export type DeltaEvent =
  /** With no `part_id` it goes on with the last part, or begins a part if that is of another type or step. */
  | { type: 'token' | 'reasoning'; content: string; part_id?: string }
  | { type: 'tool.input'; call_id: string; content: string }
  /** As `tool.input`, for a tool that the provider runs. */
  | { type: 'part.input'; part_id: string; content: string };

/** `tool.*` is only ever about the application's own tools: there are readers that run what they are told of. */
export type PartEvent =
  | { type: 'tool.start'; call_id: string; name: string }
  /** `argumentsJson` and `resultJson` are valid JSON text, kept as the producer spelled it. */
  | { type: 'tool.call'; call_id: string; name: string; argumentsJson: string }
  | { type: 'tool.result'; call_id: string; resultJson: string }
  | { type: 'tool.result'; call_id: string; error: unknown }
  | { type: 'part.add'; part: Part }
  /** Sets fields of the part that a delta with this id would go to, and adds the part if there is none. */
  | { type: 'part.update'; part: Part }
  /** From the one with `repeats` to the one that `continues` stands what earlier pipes said. `usage` is theirs. */
  | { type: 'step.start'; repeats?: true; continues?: true; usage?: Usage }
  /** Withdraws the parts of the current step. */
  | { type: 'step.reset' }
  /** Nothing but its `origin`: an event of a UI protocol that changes no part. */
  | { type: 'stream.relay' };

export type StreamStatus = 'streaming' | 'completed' | 'failed' | 'cancelled';

/** Longer text is sent as several deltas, each of which fits a message even with every character escaped. */
export const MAX_DELTA_CHARS = 8192;

const OTHERS = new Set([
  'stream.start',
  'stream.reset',
  'tool.start',
  'tool.call',
  'tool.result',
  'part.add',
  'part.update',
  'step.start',
  'step.reset',
  'stream.relay',
]);

/** The status that a stream has once a message of this type is its latest. */
export function statusAfter(type: string): StreamStatus {
  if (type === 'message.complete') return 'completed';
  if (type === 'stream.error') return 'failed';
  return type === 'stream.cancelled' ? 'cancelled' : 'streaming';
}

export function isDeltaType(type: string): boolean {
  return type === 'token' || type === 'reasoning' || type === 'tool.input' || type === 'part.input';
}

export function isOpeningType(type: string): boolean {
  return type === 'stream.start' || type === 'stream.reset';
}

/** Whether a message of this type belongs to a stream when its `data` has a `stream_id`. */
export function isStreamType(type: string): boolean {
  return isDeltaType(type) || OTHERS.has(type) || statusAfter(type) !== 'streaming';
}

export function deltaPieces(text: string): string[] {
  const pieces: string[] = [];
  for (let start = 0; start < text.length;) {
    let end = start + MAX_DELTA_CHARS;
    const splitsPair = (text.charCodeAt(end) & 0xfc00) === 0xdc00;
    if (splitsPair) end--;
    pieces.push(text.slice(start, end));
    start = end;
  }
  return pieces;
}
