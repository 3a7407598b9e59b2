import type { Message, StreamStatus, Untyped, Usage } from '../protocol.ts';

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
  text: string;
  reasoning: string;
  toolCalls: ToolCall[];
  metadata?: Untyped;
  finishReason?: string;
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

/** The stream after one more of its messages, or nothing if the message is not part of a stream. */
export function reduceStream(previous: Stream | undefined, message: Message): Stream | undefined {
  const { type, topic, data } = message;
  if (typeof data?.stream_id !== 'string') return undefined;
  const empty: Stream = {
    id: data.stream_id,
    topic,
    status: 'streaming',
    text: '',
    reasoning: '',
    toolCalls: [],
  };
  const stream = previous ?? empty;
  switch (type) {
    case 'stream.start':
    case 'stream.reset':
      return { ...empty, metadata: data.metadata ?? stream.metadata };
    case 'token':
      return { ...stream, text: stream.text + data.content };
    case 'reasoning':
      return { ...stream, reasoning: stream.reasoning + data.content };
    case 'tool.start':
    case 'tool.input':
    case 'tool.call':
    case 'tool.result':
      return { ...stream, toolCalls: reduceToolCalls(stream.toolCalls, message) };
    case 'message.complete': {
      const { content: text = stream.text, finish_reason: finishReason, usage } = data;
      return { ...stream, status: 'completed', text, finishReason, usage };
    }
    case 'stream.error':
      return { ...stream, status: 'failed', error: { code: data.code, message: data.message } };
    case 'stream.cancelled':
      return { ...stream, status: 'cancelled', cancelReason: data.reason };
  }
}
