import { outcomeOf, type Answer } from '../answer.ts';
import { citationOf } from '../content.ts';
import { fieldsOf, filled, mergeInto, numberOf, recordsOf, textOf, type Fields } from '../fields.ts';
import type { Format, FormatReader } from '../format.ts';
import type { Output } from '../output.ts';
import { inputAsJson } from '../tool-calls.ts';
import { failWith } from './errors.ts';

/** Gemini's Interactions API, streamed or whole. */
export const geminiInteractions: Format = {
  name: 'gemini-interactions',
  recognizes: (event) =>
    /^(interaction\.\w+|step\.(start|delta|stop))$/.test(textOf(event.event_type)) ||
    (Array.isArray(event.steps) &&
      (event.object === 'interaction' || ('status' in event && 'usage' in event))),
  open: (output, answer) => new InteractionReader(output, answer),
};

class InteractionReader implements FormatReader {
  readonly #output: Output;
  readonly #answer: Answer;
  /** The steps that are read when they stop, with what their deltas have added. */
  readonly #held = new Map<unknown, Fields>();

  constructor(output: Output, answer: Answer) {
    this.#output = output;
    this.#answer = answer;
  }

  read(event: Fields): void {
    const type = event.event_type;
    if (type === 'interaction.created' || type === undefined) {
      this.#answer.begin();
      this.#held.clear();
    } else if (textOf(type).startsWith('step.')) this.#answer.run();
    recordsOf(event.steps).forEach((step, index) => {
      this.#start(index, step);
      this.#stop(index);
    });
    if (type === 'step.start') this.#start(event.index, fieldsOf(event.step));
    else if (type === 'step.delta') this.#readDelta(event.index, fieldsOf(event.delta));
    else if (type === 'step.stop') this.#stop(event.index);
    else if (type === 'interaction.completed' || type === undefined)
      this.#finish(fieldsOf(event.interaction ?? event));
  }

  #start(index: unknown, step: Fields): void {
    const { content } = this.#answer;
    if (step.type === 'model_output')
      for (const piece of recordsOf(step.content)) this.#readDelta(index, piece);
    else if (step.type === 'thought') {
      for (const { text } of recordsOf(step.summary)) content.delta('reasoning', index, text);
      content.sign('reasoning', index, step.signature);
    } else {
      this.#held.set(index, content.hold({ ...step }));
      if (step.type === 'function_call') this.#answer.startTool(index, { id: step.id, name: step.name });
    }
  }

  #readDelta(index: unknown, { type, ...delta }: Fields): void {
    const { content, tools } = this.#answer;
    const held = this.#held.get(index);
    if (type === 'arguments_delta') tools.append(index, textOf(delta.arguments));
    else if (held) mergeInto(held, content.hold(delta));
    else if (type === 'thought_summary') content.delta('reasoning', index, fieldsOf(delta.content).text);
    else if (type === 'thought_signature') content.sign('reasoning', index, delta.signature);
    else if (type === 'text' || type === 'text_annotation_delta') {
      content.delta('text', index, delta.text);
      for (const { url, title, start_index: start, end_index: end, ...details } of recordsOf(
        delta.annotations,
      ))
        content.cite(index, citationOf({ url, title: title ?? details.file_name, start, end }, details));
    } else if (delta.data ?? delta.uri) content.file(delta.mime_type, delta.data ?? delta.uri);
    else content.opaque(type, delta);
  }

  #stop(index: unknown): void {
    const answer = this.#answer;
    const step = this.#held.get(index);
    answer.content.close(index);
    this.#held.delete(index);
    // The user's input is the request's.
    if (!step || step.type === 'user_input') return;
    const [, kind, role] = /^(.+)_(call|result)$/.exec(textOf(step.type)) ?? [];
    const tool = { id: step.call_id ?? step.id, name: step.name ?? kind, isProviders: kind !== 'function' };
    if (role === 'result') return answer.answerTool(tool, outcomeOf(step.result, step.is_error));
    if (role !== 'call') return answer.content.opaque(step.type, step);
    const call = answer.tools.get(index) ?? answer.startTool(index, tool);
    answer.tools.close(index, call.input === '' ? inputAsJson(step.arguments) : '');
    if (step.signature) this.#output.update({ type: 'tool', id: call.id, signature: textOf(step.signature) });
  }

  #finish(interaction: Fields): void {
    const { status } = interaction;
    const usage = fieldsOf(interaction.usage);
    const count = (name: string) => numberOf(usage[`total_${name}_tokens`]) ?? 0;
    const counts = {
      input_tokens: count('input') + count('tool_use'),
      output_tokens: count('output') + count('thought'),
    };
    if (interaction.usage) this.#answer.usage = { ...filled(usage), ...counts };
    for (const index of [...this.#held.keys()]) this.#stop(index);
    if (status === 'failed') failWith(this.#output, { error: interaction.error, errors: interaction.errors });
    else if (status === 'cancelled') this.#output.add({ type: 'stream.cancelled', reason: 'provider' });
    else if (status !== 'in_progress' && status !== 'queued') this.#answer.finish(status);
  }
}
