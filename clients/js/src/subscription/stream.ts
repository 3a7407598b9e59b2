import type { Message, StreamStatus, Untyped, Usage } from '../protocol.ts';
import { type Part, shown, withPart } from './parts.ts';

export interface ToolCall {
  id: string;
  name: string;
  /** The arguments' JSON as far as it has come. */
  input: string;
  /** Set once the call is whole. */
  arguments?: Untyped;
  result?: Untyped;
  error?: Untyped;
}

/** One model answer so far. Each change makes a new object. */
export interface Stream {
  id: string;
  topic: string;
  status: StreamStatus;
  /** For showing: the text parts, with a blank line where a step or a tool call comes between two. */
  text: string;
  reasoning: string;
  /** The exact join of the tokens. */
  content: string;
  parts: Part[];
  /** The step that a new part belongs to. Absent in the first. */
  step?: number;
  /** The calls that are the application's to run. */
  toolCalls: ToolCall[];
  metadata?: Untyped;
  finishReason?: string;
  /** What else the provider said of why it finished. */
  details?: Untyped;
  usage?: Usage;
  error?: { code: string; message: string };
  cancelReason?: string;
}

function reduceToolCalls(calls: ToolCall[], { type, data }: Message): ToolCall[] {
  const known = calls.find(({ id }) => id === data.call_id);
  const call: ToolCall = { id: data.call_id, name: data.name ?? '', input: '', ...known };
  if (type === 'tool.input') call.input += data.content;
  if (type === 'tool.call') call.arguments = data.arguments;
  if (type === 'tool.result') Object.assign(call, { result: data.result, error: data.error });
  return known ? calls.map((other) => (other === known ? call : other)) : [...calls, call];
}

function withParts(stream: Stream, parts: Part[], changes?: Partial<Stream>): Stream {
  return { ...stream, parts, text: shown(parts, 'text'), reasoning: shown(parts, 'reasoning'), ...changes };
}

/** The stream after one more of its messages, or nothing if the message is not part of a stream. */
export function reduceStream(previous: Stream | undefined, message: Message): Stream | undefined {
  const { type, topic, data } = message;
  if (typeof data?.stream_id !== 'string') return undefined;
  const { stream_id, origin, index, call_id, part_id, part, content, ...fields } = data;
  const empty: Stream = {
    id: stream_id,
    topic,
    status: 'streaming',
    text: '',
    reasoning: '',
    content: '',
    parts: [],
    toolCalls: [],
  };
  let stream = previous ?? empty;
  if (!stream.parts) {
    // One that the application made itself, as from a snapshot, may have only the texts.
    const seed = (kind: 'text' | 'reasoning'): Part[] =>
      stream[kind] ? [{ type: kind, step: 0, text: stream[kind] }] : [];
    stream = { ...stream, content: stream.text, parts: [...seed('reasoning'), ...seed('text')] };
  }
  const { parts, step = 0, toolCalls } = stream;
  const change = (given: Untyped, changes?: Partial<Stream>): Stream =>
    withParts(stream, withPart(parts, step, given, /start|add/.test(type), content), changes);
  switch (type) {
    case 'stream.start':
    case 'stream.reset':
      return { ...empty, metadata: data.metadata ?? stream.metadata };
    case 'token':
      return change({ type: 'text', id: part_id }, { content: stream.content + content });
    case 'reasoning':
      return change({ type, id: part_id });
    case 'tool.start':
    case 'tool.input':
    case 'tool.call':
    case 'tool.result':
      return change(
        { type: 'tool', id: call_id, ...fields },
        { toolCalls: reduceToolCalls(toolCalls, message) },
      );
    case 'part.input':
      return change({ type: 'tool', id: part_id });
    case 'part.add':
    case 'part.update':
      return part && change(part);
    case 'step.start':
      return parts[0] && { ...stream, step: parts.at(-1)!.step + 1 };
    case 'step.reset': {
      const kept = parts.filter((other) => other.step < step);
      let { length } = stream.content;
      for (const other of parts.slice(kept.length)) if (other.type === 'text') length -= other.text.length;
      return withParts(stream, kept, {
        content: stream.content.slice(0, length),
        toolCalls: toolCalls.filter(({ id }) => kept.some((other) => other.id === id)),
      });
    }
    case 'message.complete': {
      if (typeof content === 'string' && content !== stream.content) {
        const others = parts.filter((other) => other.type !== 'text');
        stream = withParts(stream, content ? [...others, { type: 'text', step, text: content }] : others, {
          content,
        });
      }
      const { finish_reason: finishReason, usage, details } = data;
      return { ...stream, status: 'completed', finishReason, usage, ...(details && { details }) };
    }
    case 'stream.error':
      return { ...stream, status: 'failed', error: { code: data.code, message: data.message } };
    case 'stream.cancelled':
      return { ...stream, status: 'cancelled', cancelReason: data.reason };
  }
}
