import { isRecord } from '../../core/access/shape.ts';
import type { Answer } from '../answer.ts';
import { fieldsOf, filled, itemsOf, recordsOf, type Fields } from '../fields.ts';
import type { Format } from '../format.ts';
import type { Output } from '../output.ts';

/** Ollama's own /api/chat and /api/generate, streamed or whole. */
export const ollama: Format = {
  name: 'ollama',
  recognizes: (event) =>
    typeof event.done === 'boolean' &&
    (isRecord(event.message)
      ? 'role' in event.message || 'model' in event
      : 'model' in event && ('response' in event || 'created_at' in event)),
  open: (output, answer) => ({ read: (event) => readChunk(output, answer, event) }),
};

/** `context` is left out: it is the prompt, as tokens. */
function readChunk(output: Output, answer: Answer, event: Fields): void {
  const message = fieldsOf(event.message);
  answer.run();
  output.delta('reasoning', message.thinking ?? event.thinking);
  output.delta('token', message.content ?? event.response);
  for (const image of [...itemsOf(message.images), event.image]) answer.content.file('image/png', image);
  for (const call of recordsOf(message.tool_calls)) {
    const { name, arguments: input } = fieldsOf(call.function);
    answer.callTool({ id: call.id, name }, input);
  }
  if (!event.done) return;
  const counts = Object.entries(event).filter(
    ([name, value]) => /_(count|duration)$/.test(name) && value !== null,
  );
  const common = filled({ input_tokens: event.prompt_eval_count, output_tokens: event.eval_count });
  if (counts.length > 0) answer.usage = { ...Object.fromEntries(counts), ...common };
  answer.finish(event.done_reason);
}
