import { isRecord } from '../core/access/shape.ts';
import { statusAfter, type StreamEvent, type Usage } from '../core/streams/events.ts';
import { textOf, type Fields } from './fields.ts';
import { checkDepth, MAX_DELTA_CHARS } from './limits.ts';

const MAX_ERROR_CHARS = 2000;

/** Collects a reader's events, and lets nothing follow the first ending. */
export class Output {
  ended = false;
  #events: StreamEvent[] = [];

  take(): StreamEvent[] {
    const events = this.#events;
    this.#events = [];
    return events;
  }

  add(event: StreamEvent): void {
    if (this.ended) return;
    this.#events.push(event);
    this.ended = statusAfter(event.type) !== 'streaming';
  }

  /** Anything but a non-empty string is passed over: providers fill unused fields with null and "". */
  delta(type: 'token' | 'reasoning', content: unknown): void {
    if (typeof content !== 'string' || content === '' || this.ended) return;
    if (content.length <= MAX_DELTA_CHARS) this.#events.push({ type, content });
    else for (const piece of pieces(content)) this.#events.push({ type, content: piece });
  }

  toolInput(callId: string, content: string): void {
    for (const piece of pieces(content)) this.add({ type: 'tool.input', call_id: callId, content: piece });
  }

  complete(finishReason?: unknown, usage?: unknown, content?: string): void {
    this.add({
      type: 'message.complete',
      ...(content !== undefined && { content }),
      ...(textOf(finishReason) !== '' && { finish_reason: textOf(finishReason) }),
      ...(isRecord(usage) && { usage: withCommonNames(checkDepth(usage)) }),
    });
  }

  fail(code: string, message: string): void {
    this.add({ type: 'stream.error', code: code.slice(0, 128), message: message.slice(0, MAX_ERROR_CHARS) });
  }
}

function* pieces(text: string): Generator<string> {
  for (let start = 0; start < text.length;) {
    let end = start + MAX_DELTA_CHARS;
    const splitsPair = (text.charCodeAt(end) & 0xfc00) === 0xdc00;
    if (splitsPair) end--;
    yield text.slice(start, end);
    start = end;
  }
}

function withCommonNames(reported: Fields): Usage {
  const usage: Usage = { ...reported };
  const input = firstNumber(reported.input_tokens, reported.prompt_tokens, reported.inputTokens);
  const output = firstNumber(reported.output_tokens, reported.completion_tokens, reported.outputTokens);
  const sum = input === undefined || output === undefined ? undefined : input + output;
  const total = firstNumber(reported.total_tokens, reported.totalTokens, sum);
  if (input !== undefined) usage.input_tokens = input;
  if (output !== undefined) usage.output_tokens = output;
  if (total !== undefined) usage.total_tokens = total;
  return usage;
}

function firstNumber(...values: unknown[]): number | undefined {
  return values.find((value) => typeof value === 'number');
}
