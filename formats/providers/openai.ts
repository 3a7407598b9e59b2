import { isRecord } from '../../core/access/shape.ts';
import { fieldsOf, itemsOf, textOf, type Fields } from '../fields.ts';
import type { Format, FormatReader } from '../format.ts';
import type { Output } from '../output.ts';
import { inputAsJson, ToolCalls } from '../tool-calls.ts';
import { failWith } from './errors.ts';
import { TokenTemplate } from './token-template.ts';

/** OpenAI chat completions, streamed or whole, and the many servers that imitate them. */
export const openai: Format = {
  name: 'openai',
  recognizes: (event) =>
    /^(chat\.completion|text_completion)/.test(textOf(event.object)) ||
    (Array.isArray(event.choices) && hasChoiceShape(event, fieldsOf(event.choices[0]))),
  open: (output) => new ChatReader(output),
};

/** A model's own JSON answer may have `choices` too: a quiz, say. */
function hasChoiceShape(event: Fields, choice: Fields): boolean {
  if ('model' in event || 'prompt_filter_results' in event || 'usage' in event) return true;
  return isRecord(choice.delta) || isRecord(choice.message) || 'finish_reason' in choice;
}

class ChatReader implements FormatReader {
  readonly template = new TokenTemplate();
  readonly #output: Output;
  readonly #calls: ToolCalls;
  #latestKey: unknown = 0;
  #finishReason = '';
  #usage: unknown;

  constructor(output: Output) {
    this.#output = output;
    this.#calls = new ToolCalls(output);
  }

  read(event: Fields, json: string): void {
    this.template.learn(event, json);
    this.#usage = event.usage ?? fieldsOf(event.x_groq).usage ?? this.#usage;
    for (const choice of itemsOf(event.choices)) {
      // With n > 1 the alternatives interleave, and a stream is one answer: the first.
      if (isRecord(choice) && !choice.index) this.#readChoice(choice);
    }
  }

  /** Usage follows the finish reason, so that is not yet the ending. Servers leave out either it or `[DONE]`. */
  finish(by: 'done-marker' | 'end-of-body'): void {
    if (by === 'end-of-body' && this.#finishReason === '') return;
    this.#calls.closeAll();
    this.#output.complete(this.#finishReason, this.#usage);
  }

  #readChoice(choice: Fields): void {
    const delta = choice.delta ?? choice.message;
    if (isRecord(delta)) this.#readDelta(delta);
    else this.#output.delta('token', choice.text);
    if (choice.error || choice.finish_reason === 'error') return failWith(this.#output, choice);
    if (!choice.finish_reason) return;
    this.#finishReason = textOf(choice.finish_reason);
    this.#usage ??= choice.usage;
    this.#calls.closeAll();
  }

  #readDelta(delta: Fields): void {
    // Some servers send the same reasoning under both names.
    this.#output.delta('reasoning', delta.reasoning_content || delta.reasoning);
    if (Array.isArray(delta.content)) for (const part of delta.content) this.#readPart(fieldsOf(part));
    else this.#output.delta('token', delta.content || delta.refusal || fieldsOf(delta.audio).transcript);
    for (const piece of itemsOf(delta.tool_calls)) if (isRecord(piece)) this.#readCall(piece);
    if (isRecord(delta.function_call)) this.#readCall({ index: 0, function: delta.function_call });
  }

  #readPart(part: Fields): void {
    if (part.type === 'text') this.#output.delta('token', part.text);
    if (part.type !== 'thinking') return;
    this.#output.delta('reasoning', part.thinking);
    for (const thought of itemsOf(part.thinking)) this.#output.delta('reasoning', fieldsOf(thought).text);
  }

  #readCall(piece: Fields): void {
    const tool = fieldsOf(piece.function ?? piece.custom);
    const id = textOf(piece.id);
    const name = textOf(tool.name);
    const given = tool.arguments ?? tool.input;
    const input = typeof given === 'string' ? given : inputAsJson(given);
    const key = (this.#latestKey = piece.index ?? (id || this.#latestKey));
    const call = this.#calls.get(key);
    // Some servers give every call index 0, or neither index nor id. A second name then marks the next call.
    const differs = id ? id !== call?.givenId : typeof piece.index !== 'number';
    const isNext = name !== '' && call?.name !== '' && differs;
    if (call && !isNext) this.#calls.name(call, name);
    else if (id || name || input) this.#calls.start(key, id, name, piece.custom ? 'text' : 'json');
    this.#calls.append(key, input);
  }
}
