import { isRecord } from '../../core/access/shape.ts';
import { callCutShort, type Answer } from '../answer.ts';
import { readToolMessage } from '../application.ts';
import { fieldsOf, isBlank, itemsOf, textOf, type Fields } from '../fields.ts';
import type { Format, FormatReader } from '../format.ts';
import type { Output } from '../output.ts';
import { failWith } from './errors.ts';
import { ChatMessage, hasContent } from './openai-message.ts';
import { TokenTemplate } from './token-template.ts';

/** How `runTools(…).toReadableStream()` writes a tool's result: as the rest of a chunk's `object`. */
const RUNNER_MESSAGE = 'chat.completion.chunk.message:';

/** OpenAI chat completions, streamed or whole, and the many servers that imitate them. */
export const openai: Format = {
  name: 'openai',
  recognizes: (event) =>
    /^(chat\.completion|text_completion)/.test(textOf(event.object)) ||
    (Array.isArray(event.choices) && hasChoiceShape(event, fieldsOf(event.choices[0]))),
  open: (output, answer) => new ChatReader(output, answer),
};

/** A model's own JSON answer may have `choices` too: a quiz, say. */
function hasChoiceShape(event: Fields, choice: Fields): boolean {
  if ('model' in event || 'prompt_filter_results' in event || 'usage' in event) return true;
  return isRecord(choice.delta) || isRecord(choice.message) || 'finish_reason' in choice;
}

class ChatReader implements FormatReader {
  template = new TokenTemplate();
  readonly #output: Output;
  readonly #answer: Answer;
  #message: ChatMessage | undefined;
  #sawDelta = false;
  #isAfterDone = false;

  constructor(output: Output, answer: Answer) {
    this.#output = output;
    this.#answer = answer;
  }

  read(event: Fields, json: string): void {
    const answer = this.#answer;
    if (textOf(event.object).startsWith(RUNNER_MESSAGE)) {
      const { message } = fieldsOf(this.#output.parse(textOf(event.object).slice(RUNNER_MESSAGE.length)));
      return void readToolMessage(answer, fieldsOf(message));
    }
    // With n > 1 the alternatives interleave, and a stream is one answer: the first.
    const choice = fieldsOf(itemsOf(event.choices).find((each) => isRecord(each) && !each.index));
    const whole = this.#wholeMessages(event, choice);
    const delta = isRecord(choice.delta) ? choice.delta : { content: choice.text };
    if (this.#beginsCall(event, choice, delta, whole !== undefined)) {
      answer.begin();
      this.#message = new ChatMessage(this.#output, answer);
      this.template = new TokenTemplate();
      this.#sawDelta = this.#isAfterDone = false;
    }
    const message = this.#message!;
    if (answer.noteCallId(event.id)) this.template.learn(event, json);
    answer.usage = event.usage ?? fieldsOf(event.x_groq).usage ?? choice.usage ?? answer.usage;
    message.readSources(event);
    for (const piece of whole ?? [delta]) message.read(fieldsOf(piece));
    this.#sawDelta ||= !whole && hasContent(delta);
    if (choice.error || choice.finish_reason === 'error') return failWith(this.#output, choice);
    if (choice.finish_reason || whole) {
      message.flush();
      const isFiltered = choice.finish_reason === 'content_filter';
      answer.finish(choice.finish_reason, isFiltered ? choice.content_filter_results : undefined);
    } else if (answer.isFinished) message.flush();
  }

  /** Servers leave out either this or the finish reason. */
  onDoneMarker(): void {
    this.#message?.flush();
    if (this.#answer.isRunning) this.#answer.finish();
    this.#isAfterDone = true;
  }

  /** Perplexity gives `message` and `delta` together, in chunks and in whole answers. */
  #wholeMessages(event: Fields, { message, messages, delta, finish_reason: reason }: Fields) {
    if (Array.isArray(messages)) return itemsOf(messages);
    if (!isRecord(message)) return undefined;
    const isSameCall = this.#sawDelta && (this.#answer.isRunning || !this.#answer.isOtherCall(event.id));
    if (!isRecord(delta)) return this.#answer.isRunning && isSameCall ? undefined : [message];
    return !isSameCall && !hasContent(delta) && (reason || hasContent(message)) ? [message] : undefined;
  }

  /** Chunks with usage or filter results follow a finish reason, and some servers repeat it with each tool call. */
  #beginsCall(event: Fields, choice: Fields, delta: Fields, isWhole: boolean): boolean {
    const answer = this.#answer;
    const isOpening = answer.isOtherCall(event.id) && Boolean(delta.role) && isBlank(event.usage);
    if (answer.isRunning && isOpening) throw callCutShort();
    if (answer.isRunning) return false;
    if (
      !this.#message ||
      !answer.isFinished ||
      (this.#isAfterDone && !isBlank(choice)) ||
      isOpening ||
      isWhole
    )
      return true;
    return hasContent(delta) && (!choice.finish_reason || answer.isOtherCall(event.id));
  }
}
