import { fieldsOf, itemsOf, textOf, type Fields } from '../fields.ts';
import type { Format, FormatReader } from '../format.ts';
import type { Output } from '../output.ts';
import { ToolCalls } from '../tool-calls.ts';
import { failWith } from './errors.ts';

/** The OpenAI Responses API, streamed or whole. */
export const openaiResponses: Format = {
  name: 'openai-responses',
  recognizes: (event) => textOf(event.type).startsWith('response.') || event.object === 'response',
  open: (output) => new ResponseReader(output),
};

class ResponseReader implements FormatReader {
  readonly #output: Output;
  readonly #calls: ToolCalls;
  /** Text comes up to three times: in deltas, in its finished item, and in the response. The first one counts. */
  readonly #sawDeltas = { token: false, reasoning: false };
  #sawItems = false;

  constructor(output: Output) {
    this.#output = output;
    this.#calls = new ToolCalls(output);
  }

  read(event: Fields): void {
    switch (event.type) {
      case 'response.output_text.delta':
      case 'response.refusal.delta':
      case 'response.audio.transcript.delta':
        return this.#delta('token', event.delta);
      case 'response.reasoning_text.delta':
      case 'response.reasoning_summary_text.delta':
        return this.#delta('reasoning', event.delta);
      case 'response.function_call_arguments.delta':
      case 'response.custom_tool_call_input.delta':
        return this.#calls.append(event.output_index ?? event.item_id, textOf(event.delta));
      case 'response.output_item.added':
        return this.#startCall(event.output_index ?? fieldsOf(event.item).id, fieldsOf(event.item));
      case 'response.output_item.done':
        this.#sawItems = true;
        return this.#finishItem(event.output_index ?? fieldsOf(event.item).id, fieldsOf(event.item));
      case 'response.completed':
      case 'response.incomplete':
        return this.#finishResponse(fieldsOf(event.response));
      case 'response.failed':
        return failWith(this.#output, fieldsOf(event.response));
      case undefined:
        if (event.object === 'response') this.#finishResponse(event);
    }
  }

  #delta(type: 'token' | 'reasoning', content: unknown): void {
    this.#sawDeltas[type] = true;
    this.#output.delta(type, content);
  }

  /** Searches, code interpreters and MCP calls run at the provider, and are not the application's to answer. */
  #startCall(key: unknown, item: Fields): void {
    if (item.type !== 'function_call' && item.type !== 'custom_tool_call') return;
    const takes = item.type === 'function_call' ? 'json' : 'text';
    this.#calls.start(key, textOf(item.call_id ?? item.id), textOf(item.name), takes);
  }

  #finishItem(key: unknown, item: Fields): void {
    if (item.type === 'message' || item.type === 'reasoning') {
      const type = item.type === 'message' ? 'token' : 'reasoning';
      if (this.#sawDeltas[type]) return;
      for (const part of [...itemsOf(item.summary), ...itemsOf(item.content)].map(fieldsOf))
        this.#output.delta(type, part.text ?? part.refusal);
      return;
    }
    if (!this.#calls.get(key)) this.#startCall(key, item);
    this.#calls.close(key, textOf(item.arguments ?? item.input));
  }

  #finishResponse(response: Fields): void {
    if (!this.#sawItems)
      itemsOf(response.output).forEach((item, index) => this.#finishItem(index, fieldsOf(item)));
    if (response.status === 'failed') return failWith(this.#output, response);
    if (response.status === 'cancelled')
      return this.#output.add({ type: 'stream.cancelled', reason: 'provider' });
    // A background request's first answer holds no output yet.
    if (response.status === 'queued') return;
    this.#calls.closeAll();
    const usual = this.#calls.count > 0 ? 'tool_calls' : 'stop';
    this.#output.complete(fieldsOf(response.incomplete_details).reason ?? usual, response.usage);
  }
}
