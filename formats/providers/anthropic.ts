import { isRecord } from '../../core/access/shape.ts';
import { outcomeOf, type Answer } from '../answer.ts';
import { citationOf } from '../content.ts';
import { fieldsOf, mergeInto, recordsOf, textOf, type Fields } from '../fields.ts';
import type { Format, FormatReader } from '../format.ts';
import { inputAsJson } from '../tool-calls.ts';

const MAX_USAGE_FIELDS = 64;

/** Anthropic Messages, streamed or whole. */
export const anthropic: Format = {
  name: 'anthropic',
  recognizes: (event) =>
    /^(message_(start|delta|stop)|content_block_(start|delta|stop))$/.test(textOf(event.type)) ||
    (event.type === 'message' && event.role === 'assistant' && Array.isArray(event.content)),
  open: (_output, answer) => new MessageReader(answer),
};

class MessageReader implements FormatReader {
  readonly #answer: Answer;
  /** The `input` that opened each call: `{}` when pieces follow, and otherwise all there is. */
  readonly #openingInputs = new Map<unknown, string>();
  /** Blocks of kinds that have no part, until they stop. */
  readonly #others = new Map<unknown, Fields>();
  /** The blocks that a message opened with, until the next event shows whether they are its own. */
  #given: Fields[] = [];
  #id: unknown;
  #stop: Fields = {};

  constructor(answer: Answer) {
    this.#answer = answer;
  }

  read(event: Fields): void {
    // The SDK's helper goes on filling the message of its first event, with blocks that then come again.
    if (event.type === 'content_block_start' && event.index === 0) this.#given = [];
    if (event.type !== 'message_start') this.#readGiven();
    switch (event.type) {
      case 'content_block_delta':
        this.#answer.run();
        return this.#readDelta(event.index, fieldsOf(event.delta));
      case 'content_block_start':
        this.#answer.run();
        return this.#startBlock(event.index, fieldsOf(event.content_block));
      case 'content_block_stop':
        return this.#stopBlock(event.index);
      case 'message_start':
        return this.#begin(fieldsOf(event.message));
      case 'message_delta':
        return this.#note(fieldsOf(event.delta), event.usage);
      case 'message':
        this.#begin(event);
        this.#readGiven();
        return this.#finish();
      case 'message_stop':
        return this.#finish();
    }
  }

  #begin(message: Fields): void {
    // Some gateways send the start twice.
    if (this.#answer.isRunning && message.id !== undefined && message.id === this.#id) return;
    this.#answer.begin();
    this.#id = message.id;
    this.#stop = {};
    this.#others.clear();
    this.#openingInputs.clear();
    this.#given = recordsOf(message.content);
    this.#note(message, message.usage);
  }

  #readGiven(): void {
    if (this.#given.length === 0) return;
    this.#given.splice(0).forEach((block, index) => {
      this.#startBlock(index, block);
      this.#stopBlock(index);
    });
  }

  #startBlock(index: unknown, block: Fields): void {
    const { content } = this.#answer;
    const type = textOf(block.type);
    // From here on, the same start again is the message being sent anew.
    this.#id = undefined;
    this.#stopBlock(index);
    if (type === 'text') {
      content.delta('text', index, block.text);
      for (const citation of recordsOf(block.citations)) this.#cite(index, citation);
    } else if (type === 'thinking') {
      content.delta('reasoning', index, block.thinking);
      content.sign('reasoning', index, block.signature);
    } else if (type === 'redacted_thinking')
      content.add({ type: 'reasoning', redacted: true, signature: textOf(block.data) });
    else if (type.endsWith('tool_use')) {
      this.#answer.startTool(index, { id: block.id, name: block.name, isProviders: type !== 'tool_use' });
      this.#openingInputs.set(index, content.hold(inputAsJson(block.input)));
    } else if (type.endsWith('tool_result')) this.#readResult(block);
    else this.#others.set(index, content.hold({ ...block }));
  }

  #readDelta(index: unknown, delta: Fields): void {
    const { content, tools } = this.#answer;
    const { type, ...fields } = delta;
    const other = this.#others.get(index);
    if (other) return mergeInto(other, content.hold(fields));
    if (type === 'text_delta') content.delta('text', index, delta.text);
    else if (type === 'thinking_delta') content.delta('reasoning', index, delta.thinking);
    else if (type === 'signature_delta') content.sign('reasoning', index, delta.signature);
    else if (type === 'citations_delta') this.#cite(index, fieldsOf(delta.citation));
    else if (type === 'input_json_delta') tools.append(index, textOf(delta.partial_json));
    else content.opaque(type, delta);
  }

  #stopBlock(index: unknown): void {
    const { content, tools } = this.#answer;
    const other = this.#others.get(index);
    if (other) content.opaque(other.type, other);
    tools.close(index, tools.get(index)?.input ? '' : this.#openingInputs.get(index));
    content.close(index);
    this.#others.delete(index);
    this.#openingInputs.delete(index);
  }

  #cite(index: unknown, citation: Fields): void {
    const { cited_text, url = citation.source, title = citation.document_title, ...place } = citation;
    this.#answer.content.cite(index, citationOf({ url, title, cited_text }, place));
  }

  #readResult({ tool_use_id: id, content: result, is_error: isError, type }: Fields): void {
    const hasFailed = isError || textOf(fieldsOf(result).type).endsWith('_error');
    this.#answer.answerTool({ id, isProviders: type !== 'tool_result' }, outcomeOf(result, hasFailed));
    for (const found of recordsOf(Array.isArray(result) ? result : [result])) {
      if (found.url) this.#answer.content.source(found.url, found.title ?? fieldsOf(found.content).title);
    }
  }

  /** Later counts are running totals, with null for those that have not changed. */
  #note(stop: Fields, usage: unknown): void {
    if (stop.stop_reason) this.#stop = stop;
    if (!isRecord(usage)) return;
    const counts = Object.entries(usage).filter(([, value]) => value !== null);
    const known = Object.entries({ ...fieldsOf(this.#answer.usage), ...Object.fromEntries(counts) });
    this.#answer.usage = Object.fromEntries(known.slice(0, MAX_USAGE_FIELDS));
  }

  #finish(): void {
    for (const index of [...this.#others.keys(), ...this.#openingInputs.keys()]) this.#stopBlock(index);
    this.#answer.finish(this.#stop.stop_reason, this.#stop.stop_details);
  }
}
