import { isRecord } from '../../core/access/shape.ts';
import { fieldsOf, itemsOf, textOf, type Fields } from '../fields.ts';
import type { Format, FormatReader } from '../format.ts';
import type { Output } from '../output.ts';
import { inputAsJson, ToolCalls } from '../tool-calls.ts';

const MAX_USAGE_FIELDS = 64;

/** Anthropic Messages, streamed or whole. */
export const anthropic: Format = {
  name: 'anthropic',
  recognizes: (event) =>
    /^(message_(start|delta|stop)|content_block_(start|delta|stop))$/.test(textOf(event.type)) ||
    (event.type === 'message' && event.role === 'assistant' && Array.isArray(event.content)),
  open: (output) => new MessageReader(output),
};

class MessageReader implements FormatReader {
  readonly #output: Output;
  readonly #calls: ToolCalls;
  /** The `input` that opened the latest call: `{}` when pieces follow, and otherwise all there is. */
  #openingInput = '';
  #stopReason: unknown;
  #usage: Fields | undefined;

  constructor(output: Output) {
    this.#output = output;
    this.#calls = new ToolCalls(output);
  }

  read(event: Fields): void {
    switch (event.type) {
      case 'content_block_delta':
        return this.#readDelta(event.index, fieldsOf(event.delta));
      case 'content_block_start':
        return this.#startBlock(event.index, fieldsOf(event.content_block));
      case 'content_block_stop':
        return this.#stopBlock(event.index);
      case 'message_start':
        return this.#readMessage(fieldsOf(event.message));
      case 'message_delta':
        return this.#note(fieldsOf(event.delta).stop_reason, event.usage);
      case 'message':
        this.#readMessage(event);
        return this.#complete();
      case 'message_stop':
        return this.#complete();
    }
  }

  #readDelta(index: unknown, delta: Fields): void {
    if (delta.type === 'text_delta') this.#output.delta('token', delta.text);
    else if (delta.type === 'thinking_delta') this.#output.delta('reasoning', delta.thinking);
    else if (delta.type === 'input_json_delta') this.#calls.append(index, textOf(delta.partial_json));
  }

  /** `server_tool_use` and `mcp_tool_use` run at the provider: no call is opened, so their input is passed over. */
  #startBlock(index: unknown, block: Fields): void {
    if (block.type === 'text') this.#output.delta('token', block.text);
    else if (block.type === 'thinking') this.#output.delta('reasoning', block.thinking);
    else if (block.type === 'tool_use') {
      this.#calls.start(index, textOf(block.id), textOf(block.name));
      this.#openingInput = inputAsJson(block.input);
    }
  }

  #stopBlock(index: unknown): void {
    this.#calls.close(index, this.#calls.get(index)?.input ? '' : this.#openingInput);
  }

  #readMessage(message: Fields): void {
    itemsOf(message.content).forEach((block, index) => {
      this.#startBlock(index, fieldsOf(block));
      this.#stopBlock(index);
    });
    this.#note(message.stop_reason, message.usage);
  }

  /** Later counts are running totals, with null for those that have not changed. */
  #note(stopReason: unknown, usage: unknown): void {
    this.#stopReason = stopReason ?? this.#stopReason;
    if (!isRecord(usage)) return;
    const known = Object.entries({ ...this.#usage, ...withoutNulls(usage) });
    this.#usage = Object.fromEntries(known.slice(0, MAX_USAGE_FIELDS));
  }

  #complete(): void {
    this.#calls.closeAll();
    this.#output.complete(this.#stopReason, this.#usage);
  }
}

function withoutNulls(fields: Fields): Fields {
  return Object.fromEntries(Object.entries(fields).filter(([, value]) => value !== null));
}
