import { isRecord } from '../../core/access/shape.ts';
import { fieldsOf, textOf, type Fields } from '../../formats/fields.ts';

/** The client refuses a chunk with any other finish reason. */
const FINISH_REASONS = new Map(
  Object.entries({
    stop: ['stop', 'end_turn', 'stop_sequence', 'pause_turn'],
    length: ['length', 'max_tokens', 'max_output_tokens', 'model_length', 'model_context_window_exceeded'],
    'content-filter': ['content-filter', 'content_filter', 'refusal'],
    'tool-calls': ['tool-calls', 'tool_calls', 'function_call', 'tool_use'],
    error: ['error'],
  }).flatMap(([reason, words]) => words.map((word) => [word, reason] as const)),
);

/**
 * Rewrites one stream's messages as the AI SDK's UI message stream. Its client throws on a delta or
 * a result whose part is not open, so openers are supplied here whatever the producer left out.
 */
export class UiMessageEncoder {
  /** Once true, the response must close: the client finishes only then. */
  ended = false;
  readonly #streamId: string;
  readonly #calls = new Map<string, 'streaming' | 'called'>();
  #events = '';
  #started = false;
  #step: 'none' | 'open' | 'answered' = 'none';
  #part: { kind: 'text' | 'reasoning'; id: string } | undefined;
  #partCount = 0;
  #sawText = false;

  constructor(streamId: string) {
    this.#streamId = streamId;
  }

  /** The SSE text for one message of the stream. */
  encode(type: string, data: Fields): string {
    if (this.ended) return '';
    if (!this.#started) this.#send({ type: 'start', messageId: this.#streamId });
    this.#started = true;
    this.#translate(type, data);
    const events = this.#events;
    this.#events = '';
    return events;
  }

  #translate(type: string, data: Fields): void {
    switch (type) {
      case 'token':
        return this.#delta('text', textOf(data.content));
      case 'reasoning':
        return this.#delta('reasoning', textOf(data.content));
      case 'tool.start':
      case 'tool.input':
      case 'tool.call':
      case 'tool.result':
        return this.#tool(type, textOf(data.call_id), data);
      case 'stream.start':
      case 'stream.reset':
        // The format cannot take back what it has shown. Resuming replaces the message as a whole.
        if (this.#step !== 'none') this.#fail('stream_reset', 'The answer was restarted; resume to read it');
        else if (isRecord(data.metadata))
          this.#send({ type: 'message-metadata', messageMetadata: data.metadata });
        return;
      case 'message.complete':
        return this.#complete(data);
      case 'stream.cancelled':
        return this.#end({ type: 'abort', reason: textOf(data.reason) });
      case 'stream.error':
        return this.#fail(textOf(data.code), textOf(data.message));
    }
  }

  #delta(kind: 'text' | 'reasoning', delta: string): void {
    if (delta === '') return;
    if (this.#part?.kind !== kind) {
      this.#beginPart();
      this.#part = { kind, id: String(this.#partCount++) };
      this.#send({ type: `${kind}-start`, id: this.#part.id });
    }
    this.#sawText ||= kind === 'text';
    this.#send({ type: `${kind}-delta`, id: this.#part.id, delta });
  }

  #tool(type: string, toolCallId: string, data: Fields): void {
    const state = this.#calls.get(toolCallId);
    if (type === 'tool.start' && !state) {
      this.#beginPart();
      this.#calls.set(toolCallId, 'streaming');
      this.#send({ type: 'tool-input-start', toolCallId, toolName: textOf(data.name) });
    } else if (type === 'tool.input' && state === 'streaming') {
      this.#send({ type: 'tool-input-delta', toolCallId, inputTextDelta: textOf(data.content) });
    } else if (type === 'tool.call' && state !== 'called') {
      if (!state) this.#beginPart();
      this.#calls.set(toolCallId, 'called');
      this.#send({
        type: 'tool-input-available',
        toolCallId,
        toolName: textOf(data.name),
        input: data.arguments ?? {},
      });
    } else if (type === 'tool.result' && state) {
      this.#result(toolCallId, data);
    }
  }

  #result(toolCallId: string, { result = null, error }: Fields): void {
    this.#endPart();
    this.#calls.set(toolCallId, 'called');
    if (![...this.#calls.values()].includes('streaming')) this.#step = 'answered';
    if (!error) return this.#send({ type: 'tool-output-available', toolCallId, output: result });
    const errorText = textOf(error) || textOf(fieldsOf(error).message) || JSON.stringify(error);
    this.#send({ type: 'tool-output-error', toolCallId, errorText });
  }

  /** What follows a tool's result is the model's next step. The SDK rebuilds the prompt's turns from these. */
  #beginPart(): void {
    this.#endPart();
    if (this.#step === 'answered') this.#send({ type: 'finish-step' });
    if (this.#step !== 'open') this.#send({ type: 'start-step' });
    this.#step = 'open';
  }

  #endPart(): void {
    if (this.#part) this.#send({ type: `${this.#part.kind}-end`, id: this.#part.id });
    this.#part = undefined;
  }

  #complete(data: Fields): void {
    if (!this.#sawText) this.#delta('text', textOf(data.content));
    const word = textOf(data.finish_reason);
    this.#end({ type: 'finish', ...(word && { finishReason: FINISH_REASONS.get(word) ?? 'other' }) });
  }

  #fail(code: string, message: string): void {
    this.#end({ type: 'error', errorText: `${code}: ${message}` });
  }

  #end(last: Fields): void {
    this.#endPart();
    if (this.#step !== 'none') this.#send({ type: 'finish-step' });
    this.#send(last);
    this.#events += 'data: [DONE]\n\n';
    this.ended = true;
  }

  #send(chunk: Fields): void {
    this.#events += `data: ${JSON.stringify(chunk)}\n\n`;
  }
}
