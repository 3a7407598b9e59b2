import { outcomeOf, type Answer } from './answer.ts';
import { fieldsOf, recordsOf, textOf, type Fields } from './fields.ts';
import type { Output } from './output.ts';
import { ndjson, readLine } from './providers/ndjson.ts';

/**
 * Reads what an application puts among a provider's events: a line of its own, or a tool's result in the form
 * that it sends to the provider. Returns false for anything else.
 */
export function readApplicationEvent(output: Output, answer: Answer, event: Fields, json: string): boolean {
  if (!ndjson.recognizes(event)) return answer.tools.count > 0 && readToolMessage(answer, event);
  const { type } = event;
  const data = fieldsOf(event.data);
  if (type === 'message.complete') answer.handOver(data.usage !== undefined);
  if (type === 'stream.reset') answer.restart();
  if (type === 'step.reset' || type === 'step.start') answer.leaveStep();
  const call = type === 'tool.result' ? answer.tools.takeUnanswered(textOf(data.call_id)) : undefined;
  if (!call) answer.content.interrupt();
  readLine(output, call ? { ...event, data: { ...data, call_id: call.id } } : event, json);
  return true;
}

export function readToolMessage(answer: Answer, message: Fields): boolean {
  if (message.role === 'tool') {
    const tool = { id: message.tool_call_id, name: message.tool_name ?? message.name };
    answer.answerTool(tool, { result: message.content });
  } else if (/^(function|custom_tool)_call_output$/.test(textOf(message.type)))
    answer.answerTool({ id: message.call_id }, { result: message.output });
  else if (message.type === 'tool_result')
    answer.answerTool({ id: message.tool_use_id }, outcomeOf(message.content, message.is_error));
  else if (message.role === 'user')
    // The rest of a user's message is part of the next request.
    for (const block of recordsOf(message.content ?? message.parts)) readResultBlock(answer, block);
  else return readResultBlock(answer, message);
  return true;
}

function readResultBlock(answer: Answer, block: Fields): boolean {
  const { toolResult, functionResponse } = block;
  if (block.type === 'tool_result') return readToolMessage(answer, block);
  if (toolResult) {
    const { toolUseId: id, content, status } = fieldsOf(toolResult);
    answer.answerTool({ id }, outcomeOf(content, status === 'error'));
  } else if (functionResponse) {
    const { id, name, response } = fieldsOf(functionResponse);
    answer.answerTool({ id, name }, { result: response });
  }
  return Boolean(toolResult ?? functionResponse);
}
