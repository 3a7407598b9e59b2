import type { Answer } from '../answer.ts';
import { fieldsOf, recordsOf, textOf, type Fields } from '../fields.ts';
import type { Format, FormatReader } from '../format.ts';
import type { Output } from '../output.ts';
import { failWith } from './errors.ts';
import { audioTypeOf } from './openai-message.ts';
import { ResponseItem } from './openai-responses-item.ts';

/** The OpenAI Responses API, streamed or whole. */
export const openaiResponses: Format = {
  name: 'openai-responses',
  recognizes: (event) => textOf(event.type).startsWith('response.') || event.object === 'response',
  open: (output, answer) => new ResponseReader(output, answer),
};

/**
 * Content comes up to three times: in deltas, in its finished item, and in the response. The first one counts.
 * Of the response, only its output, usage and status are read: the rest echoes the request.
 */
class ResponseReader implements FormatReader {
  readonly #output: Output;
  readonly #answer: Answer;
  /** By output index, since some gateways give an item a new id in every event. */
  readonly #items = new Map<unknown, ResponseItem>();
  readonly #doneIds = new Set<unknown>();
  #itemCount = 0;
  #latestKey: unknown = 0;
  #awaitsApplication = false;
  #audio: Buffer[] = [];

  constructor(output: Output, answer: Answer) {
    this.#output = output;
    this.#answer = answer;
  }

  read(event: Fields): void {
    const isOpening = event.type === 'response.created' || event.type === undefined;
    // A background response is announced again when it leaves the queue, and may be polled.
    if (this.#answer.isRunning ? isOpening && this.#items.size > 0 : isOpening || !this.#isTrailing(event))
      this.#begin();
    const key = event.output_index ?? event.item_id ?? fieldsOf(event.item).id ?? this.#latestKey;
    switch (event.type) {
      case 'response.output_text.delta':
      case 'response.refusal.delta':
      case 'response.audio.transcript.delta':
        return this.#item(key).text(event.content_index, event.delta);
      case 'response.output_text.annotation.added':
        return this.#item(key).annotate(event.content_index, fieldsOf(event.annotation));
      case 'response.reasoning.delta':
      case 'response.reasoning_text.delta':
        return this.#item(key).reason('content', event.content_index, event.delta);
      case 'response.reasoning_summary_text.delta':
        return this.#item(key).reason('summary', event.summary_index, event.delta);
      case 'response.function_call_arguments.delta':
      case 'response.custom_tool_call_input.delta':
      case 'response.mcp_call_arguments.delta':
        return this.#item(key).appendInput(event.delta);
      case 'response.image_generation_call.partial_image':
        return this.#item(key).preview(event.partial_image_b64);
      case 'response.audio.delta':
        return void this.#audio.push(Buffer.from(this.#answer.content.hold(textOf(event.delta)), 'base64'));
      case 'response.output_item.added':
        if (this.#items.get(key)?.isOpened) this.#items.delete(key);
        return this.#item(key).open(fieldsOf(event.item));
      case 'response.output_item.done':
        return this.#finishItem(this.#item(key), fieldsOf(event.item));
      case 'response.completed':
      case 'response.incomplete':
      case 'response.done':
        return this.#finishResponse(fieldsOf(event.response));
      case 'response.failed':
      case 'response.error':
        return failWith(this.#output, event.error ? event : fieldsOf(event.response ?? event));
      case 'response.cancelled':
        return this.#finishResponse({ status: 'cancelled' });
      case undefined:
        return this.#finishResponse(event);
    }
  }

  /** Whether an event after a response's end is still about that response. */
  #isTrailing({ type }: Fields): boolean {
    return (
      this.#answer.isFinished &&
      this.#itemCount > 0 &&
      !/\.(delta|added|in_progress|queued)$/.test(textOf(type))
    );
  }

  #begin(): void {
    this.#answer.begin();
    this.#items.clear();
    this.#doneIds.clear();
    this.#awaitsApplication = false;
    this.#audio = [];
  }

  #item(key: unknown): ResponseItem {
    let item = this.#items.get((this.#latestKey = key));
    if (!item) {
      item = new ResponseItem(this.#output, this.#answer, this.#itemCount++);
      this.#items.set(this.#answer.content.hold({ key }).key, item);
    }
    return item;
  }

  #finishItem(item: ResponseItem, fields: Fields): void {
    if (item.isDone) return;
    if (fields.id !== undefined) this.#doneIds.add(this.#answer.content.hold(fields.id));
    item.finish(fields);
  }

  #finishResponse(response: Fields): void {
    if (!this.#answer.isRunning) return;
    this.#finishItems(recordsOf(response.output));
    this.#answer.usage = response.usage;
    if (response.status === 'failed') return failWith(this.#output, response);
    if (response.status === 'cancelled')
      return this.#output.add({ type: 'stream.cancelled', reason: 'provider' });
    // The first answers to a background request.
    if (response.object === 'response' && this.#isPending(response)) return;
    const audio = Buffer.concat(this.#audio);
    this.#answer.content.file(audioTypeOf(audio), audio.toString('base64'));
    const usual = this.#awaitsApplication
      ? 'tool_calls'
      : response.status === 'incomplete'
        ? 'incomplete'
        : 'stop';
    this.#answer.finish(fieldsOf(response.incomplete_details).reason ?? usual);
  }

  #isPending({ status }: Fields): boolean {
    return status === 'queued' || status === 'in_progress';
  }

  /** A server may leave an item out of either the stream or the response, so places cannot be trusted. */
  #finishItems(output: Fields[]): void {
    const streamed = [...this.#items.values()];
    let missing = output.length - streamed.filter((item) => item.isDone).length;
    const unfinished = streamed.filter((item) => !item.isDone);
    for (const fields of output) {
      if (missing <= 0 || this.#doneIds.has(fields.id)) continue;
      if (fields.id === undefined && this.#items.get(output.indexOf(fields))?.isDone) continue;
      const at = unfinished.findIndex((item) => item.type === fields.type);
      this.#finishItem(at < 0 ? this.#item({}) : unfinished.splice(at, 1)[0]!, fields);
      missing--;
    }
    for (const item of unfinished) item.flush();
    for (const item of this.#items.values()) this.#awaitsApplication ||= item.awaitsApplication;
  }
}
