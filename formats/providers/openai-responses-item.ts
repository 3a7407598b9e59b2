import { inputAsText, outcomeOf, type Answer, type Tool } from '../answer.ts';
import { citationOf } from '../content.ts';
import { fieldsOf, filled, recordsOf, textOf, type Fields } from '../fields.ts';
import type { Output } from '../output.ts';

type Channel = 'summary' | 'content';

const APPLICATIONS_CALLS = /^(function|custom_tool|computer|local_shell|shell|apply_patch)_call$/;
/** Their arguments arrive in deltas. Any other call is made when its item is done. */
const STREAMED_CALLS = /^(function|custom_tool|mcp)_call$/;

/** One item of a response's output, from its events or whole. */
export class ResponseItem {
  type: unknown;
  isOpened = false;
  isDone = false;
  awaitsApplication = false;
  readonly #output: Output;
  readonly #answer: Answer;
  readonly #number: number;
  readonly #keys = new Set<string>();
  readonly #annotated = new Set<string>();
  /** The reasoning that came first, and is shown as it comes. Some servers send a copy as the other kind. */
  #shown: { channel: Channel; text: string; key: string } | undefined;
  #otherReasoning = '';
  #preview = '';

  constructor(output: Output, answer: Answer, number: number) {
    this.#output = output;
    this.#answer = answer;
    this.#number = number;
  }

  open(item: Fields): void {
    this.isOpened = true;
    this.type = item.type;
    // A search takes seconds, so readers are told of it at once.
    const isKnown =
      STREAMED_CALLS.test(textOf(item.type)) ||
      /^(web|file)_search_call$|^code_interpreter_call$/.test(textOf(item.type));
    if (isKnown && toolOf(item).name && !item.approval_request_id) this.#startCall(item);
  }

  text(index: unknown, text: unknown): void {
    this.type ??= 'message';
    if (textOf(text) !== '') this.#answer.content.delta('text', this.#key('text', index), text);
  }

  annotate(index: unknown, annotation: Fields): void {
    const { url, title = annotation.filename, start_index, end_index, ...details } = annotation;
    const place = { start: start_index ?? annotation.index, end: end_index ?? annotation.index };
    const key = this.#key('text', index);
    this.#annotated.add(key);
    this.#answer.content.cite(key, citationOf({ url, title, ...place }, details));
  }

  reason(channel: Channel, index: unknown, text: unknown): void {
    this.type ??= 'reasoning';
    if (typeof text !== 'string' || text === '') return;
    const { content } = this.#answer;
    const shown = (this.#shown ??= { channel, text: '', key: '' });
    if (shown.channel !== channel) return void (this.#otherReasoning += content.hold(text));
    shown.text += content.hold(text);
    content.delta('reasoning', (shown.key = this.#key(channel, index)), text);
  }

  appendInput(piece: unknown): void {
    this.#answer.tools.append(this, textOf(piece));
  }

  /** Each partial image replaces the one before, and the finished image the last. */
  preview(image: unknown): void {
    const growth = textOf(image).slice(this.#preview.length);
    this.#answer.content.hold(growth);
    this.#preview = textOf(image);
  }

  finish(item: Fields): void {
    const type = textOf(item.type);
    this.isDone = true;
    if (type === 'message') this.#finishMessage(item);
    else if (type === 'reasoning') this.#finishReasoning(item);
    else if (type === 'image_generation_call' && (item.result || this.#preview)) this.#finishImage(item);
    else if (type === 'mcp_approval_request' || item.approval_request_id) this.#finishApproval(item);
    else if (type.endsWith('_call') || type === 'program') this.#finishCall(item);
    else if (type.endsWith('_output')) this.#finishOutput(item);
    else if (type !== 'additional_tools') this.#answer.content.opaque(type, withoutTools(item));
    this.flush();
  }

  flush(): void {
    const { content } = this.#answer;
    this.#showOtherReasoning();
    for (const key of this.#keys) content.close(key);
    this.#preview = '';
  }

  #key(kind: string, index: unknown): string {
    const key = `${this.#number} ${kind} ${typeof index === 'number' ? index : 0}`;
    if (!this.#keys.has(key)) this.#keys.add(this.#answer.content.hold(key));
    return key;
  }

  #finishMessage(item: Fields): void {
    // Compaction returns the user's messages too.
    if (item.role !== undefined && item.role !== 'assistant') return;
    const wasStreamed = this.#keys.size > 0;
    const parts = typeof item.content === 'string' ? [{ text: item.content }] : recordsOf(item.content);
    parts.forEach((part: Fields, index) => {
      const text = part.text ?? part.refusal;
      if (typeof text !== 'string') return this.#answer.content.opaque(part.type, part);
      if (!wasStreamed) this.text(index, text);
      if (this.#annotated.has(this.#key('text', index))) return;
      for (const annotation of recordsOf(part.annotations)) this.annotate(index, annotation);
    });
    if (item.phase) this.#answer.content.detail(this.#key('text', 0), { phase: item.phase });
  }

  #finishReasoning(item: Fields): void {
    const streamed = [this.#shown?.channel, this.#otherReasoning === '' ? undefined : 'other'];
    for (const channel of ['summary', 'content'] as const) {
      if (channel === streamed[0] || streamed[1]) continue;
      recordsOf(item[channel]).forEach((part, index) => this.reason(channel, index, part.text));
    }
    this.#showOtherReasoning();
    this.#answer.content.sign(
      'reasoning',
      this.#shown?.key ?? this.#key('summary', 0),
      item.encrypted_content,
    );
  }

  #showOtherReasoning(): void {
    const other = this.#otherReasoning;
    this.#otherReasoning = '';
    const bare = (text = '') => text.replace(/\s/g, '');
    if (other !== '' && bare(other) !== bare(this.#shown?.text))
      this.#answer.content.delta('reasoning', this.#key('other', 0), other);
  }

  #finishImage({ result, type: _type, status: _status, ...details }: Fields): void {
    const mediaType = `image/${textOf(details.output_format) || 'png'}`;
    this.#answer.content.file(mediaType, result || this.#preview, filled(details));
  }

  /** An approved call is made in a later response, and fills in the part that asked for the approval. */
  #finishApproval(item: Fields): void {
    const id = textOf(item.approval_request_id ?? item.id);
    const isRequest = item.type === 'mcp_approval_request';
    const input = inputAsText(item.arguments);
    const call = filled({
      name: textOf(item.name),
      arguments: this.#output.parse(input) ?? input,
      details: item.server_label ? { type: item.type, server_label: item.server_label } : undefined,
    });
    const outcome = item.type === 'mcp_call' && outcomeOf(item.error ?? item.output, item.error);
    const approval = isRequest ? { id } : { id, approved: item.approve !== false };
    this.awaitsApplication = isRequest;
    this.#answer.content.interrupt();
    this.#output.update({ type: 'tool', id, provider_executed: true, ...call, approval, ...outcome });
  }

  #startCall(item: Fields): void {
    const tool = toolOf(item);
    this.awaitsApplication = !tool.isProviders;
    this.#answer.startTool(this, tool);
  }

  #finishCall(item: Fields): void {
    const { tools, content } = this.#answer;
    if (!tools.get(this)) this.#startCall(item);
    const call = tools.get(this)!;
    const { id, call_id, type, status, name, output, outputs, results, result, error, ...fields } = item;
    const {
      arguments: given = fields.input ?? fields.operation ?? fields.action,
      action,
      ...others
    } = fields;
    const { sources, ...input } = fieldsOf(given);
    tools.close(this, inputAsText(sources === undefined ? (given ?? filled(others)) : input));
    const details = filled({
      server_label: item.server_label,
      pending_safety_checks: item.pending_safety_checks,
      namespace: item.namespace,
      caller: item.caller,
    });
    if (Object.keys(details).length > 0) this.#output.update({ type: 'tool', id: call.id, details });
    const found = output ?? outputs ?? results ?? result ?? sources;
    // One with a `call_id`, or a search for tools, is answered by an item of its own.
    const isAnsweredLater =
      Boolean(call_id || item.execution) && found === undefined && !textOf(call_id).startsWith('xs_');
    if (!call.isProviders || (isAnsweredLater && !error)) return;
    const hasFailed = error || status === 'failed';
    this.#answer.answerTool(
      { id: call.id, isProviders: true },
      outcomeOf(error ?? found ?? { status }, hasFailed),
    );
    for (const source of recordsOf(sources)) content.source(source.url, source.title);
  }

  #finishOutput(item: Fields): void {
    const { id, call_id, type, status, execution, ...fields } = withoutTools(item);
    const name = call_id ? undefined : textOf(type).replace(/(_call)?_output$/, '');
    const tool = { id: call_id, name, isProviders: true };
    if (!call_id && !this.#answer.tools.count) return this.#answer.content.opaque(type, fields);
    this.#answer.answerTool(tool, { result: fields.output ?? fields.result ?? fields });
  }
}

function toolOf(item: Fields): Tool {
  const type = textOf(item.type);
  // xAI reports its own searches as custom calls.
  const isHosted =
    textOf(fieldsOf(item.environment).type).startsWith('container') || textOf(item.call_id).startsWith('xs_');
  return {
    id: item.call_id || item.id,
    name: STREAMED_CALLS.test(type) ? item.name : (item.name ?? type.replace(/_call$/, '')),
    takes: type === 'custom_tool_call' && !isHosted ? 'text' : 'json',
    isProviders: item.execution !== 'client' && (isHosted || !APPLICATIONS_CALLS.test(type)),
  };
}

/** The definitions of tools are the request's, or an MCP server's. Readers get their names. */
function withoutTools(item: Fields): Fields {
  return Array.isArray(item.tools) ? { ...item, tools: recordsOf(item.tools).map(({ name }) => name) } : item;
}
