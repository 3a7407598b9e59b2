import { fieldsOf, textOf, type Fields } from '../fields.ts';
import type { Format, FormatReader } from '../format.ts';
import type { Output } from '../output.ts';
import { spelledInput, ToolCalls } from '../tool-calls.ts';

const CHUNK_TYPE =
  /^((start|finish)-step|(text|reasoning)-(start|delta|end)|tool-(input|output)-[a-z]+|message-metadata)$/;
/** These types are everyday words, which a model's own JSON answer may use too. */
const PLAIN_TYPE = /^(start|finish|abort)$/;
const PLAIN_FIELDS = new Set(['type', 'messageId', 'messageMetadata', 'finishReason', 'reason']);

/** The Vercel AI SDK's UI message stream. */
export const aiSdk: Format = {
  name: 'ai-sdk',
  recognizes: (event) =>
    CHUNK_TYPE.test(textOf(event.type)) ||
    (textOf(event.type).startsWith('data-') && 'data' in event) ||
    (PLAIN_TYPE.test(textOf(event.type)) && Object.keys(event).every((field) => PLAIN_FIELDS.has(field))),
  open: (output) => new UiMessageReader(output),
};

class UiMessageReader implements FormatReader {
  readonly #output: Output;
  readonly #calls: ToolCalls;
  /** The ids that readers know the application's calls by. Calls that the provider runs are absent. */
  readonly #callIds = new Map<unknown, string>();
  #finished = false;
  #finishReason: unknown;
  #usage: unknown;

  constructor(output: Output) {
    this.#output = output;
    this.#calls = new ToolCalls(output);
  }

  read(event: Fields, json: string): void {
    switch (event.type) {
      case 'text-delta':
        return this.#output.delta('token', event.delta);
      case 'reasoning-delta':
        return this.#output.delta('reasoning', event.delta);
      case 'tool-input-start':
        return this.#startCall(event);
      case 'tool-input-delta':
        return this.#calls.append(event.toolCallId, textOf(event.inputTextDelta));
      case 'tool-input-available':
        return this.#closeCall(event, json);
      case 'tool-input-error':
        this.#closeCall(event, json);
        return this.#result(event, { error: textOf(event.errorText) });
      case 'tool-output-available':
        return event.preliminary
          ? undefined
          : this.#result(event, { resultJson: spelledInput(event, json, 'output') || 'null' });
      case 'tool-output-error':
        return this.#result(event, { error: textOf(event.errorText) });
      case 'tool-output-denied':
        return this.#result(event, { error: 'denied' });
      case 'abort':
        return this.#output.add({ type: 'stream.cancelled', reason: textOf(event.reason) || 'aborted' });
      case 'start':
      case 'finish':
        this.#finished = event.type === 'finish';
        this.#finishReason = event.finishReason;
        return this.#noteUsage(event);
      case 'message-metadata':
        return this.#noteUsage(event);
    }
  }

  /** Merged model calls each send a `finish`, and hand-written streams send none, so it is not the ending. */
  finish(by: 'done-marker' | 'end-of-body'): void {
    if (by === 'done-marker' || this.#finished) this.#output.complete(this.#finishReason, this.#usage);
  }

  #startCall(event: Fields): void {
    if (event.providerExecuted) return;
    const takes = event.inputEncoding === 'text' ? 'text' : 'json';
    const call = this.#calls.start(event.toolCallId, textOf(event.toolCallId), textOf(event.toolName), takes);
    this.#callIds.set(event.toolCallId, call.id);
  }

  #closeCall(event: Fields, json: string): void {
    if (!this.#calls.get(event.toolCallId)) this.#startCall(event);
    const takesText = this.#calls.get(event.toolCallId)?.takes === 'text';
    this.#calls.close(event.toolCallId, takesText ? textOf(event.input) : spelledInput(event, json, 'input'));
  }

  #result(event: Fields, outcome: { resultJson: string } | { error: string }): void {
    const callId = this.#callIds.get(event.toolCallId);
    if (callId !== undefined) this.#output.add({ type: 'tool.result', call_id: callId, ...outcome });
  }

  /** The format has no usage of its own; applications put it in the message's metadata. */
  #noteUsage(event: Fields): void {
    const metadata = fieldsOf(event.messageMetadata);
    this.#usage = metadata.totalUsage ?? metadata.usage ?? this.#usage;
  }
}
