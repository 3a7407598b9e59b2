import { isRecord } from '../../../core/access/shape.ts';
import { textOf, type Fields } from '../../../formats/fields.ts';
import type { Call, TextKind, UiWriter } from './encoder.ts';

/** What must be ended before a run may finish: its first event, its last, and the field that names it. */
const SPANS = [
  ['TEXT_MESSAGE_START', 'TEXT_MESSAGE_END', 'messageId'],
  ['REASONING_MESSAGE_START', 'REASONING_MESSAGE_END', 'messageId'],
  ['REASONING_START', 'REASONING_END', 'messageId'],
  ['THINKING_TEXT_MESSAGE_START', 'THINKING_TEXT_MESSAGE_END', 'messageId'],
  ['THINKING_START', 'THINKING_END', 'messageId'],
  ['TOOL_CALL_START', 'TOOL_CALL_END', 'toolCallId'],
  ['STEP_STARTED', 'STEP_FINISHED', 'stepName'],
  ['SUBAGENT_STARTED', 'SUBAGENT_FINISHED', 'subagentRunId'],
] as const;
const SPAN_OF = new Map<unknown, (typeof SPANS)[number]>([
  ...SPANS.flatMap((span) => [[span[0], span] as const, [span[1], span] as const]),
  ['SUBAGENT_ERROR', SPANS[7]],
]);
/** The id of a call whose provider gave it none. It recurs in every answer, and a client knows a whole thread. */
const MADE_UP_CALL_ID = /^call_\d{1,4}$/;

/** Writes AG-UI's events. */
export class AgUiWriter implements UiWriter {
  readonly format = 'ag-ui';
  readonly #streamId: string;
  #run: Fields;
  #events = '';
  #phase: 'before' | 'running' | 'finished' = 'before';
  #metadata: Fields | undefined;
  /** The last event of each span that is open, oldest first. */
  readonly #endings = new Map<string, Fields>();
  /** The assistant message that this step's calls belong to. */
  #messageId: string | undefined;
  #idCount = 0;
  #hasAnswer = false;
  readonly #callIds = new Set<string>();
  readonly #interrupts = new Map<string, Fields>();

  constructor(topic: string, streamId: string) {
    this.#streamId = streamId;
    this.#run = { threadId: topic, runId: streamId };
  }

  take(): string {
    const events = this.#events;
    this.#events = '';
    return events;
  }

  accepts(): boolean {
    return true;
  }

  relay(event: Fields): boolean {
    if (event.type !== 'RUN_STARTED') {
      this.#send(event);
      return true;
    }
    if (this.#phase === 'running') return false;
    this.#run = { threadId: event.threadId, runId: event.runId };
    this.#phase = 'running';
    this.#write(event);
    return false;
  }

  relayDelta({ type, messageId, toolCallId, subagentRunId }: Fields, delta: string): void {
    const next = textOf(type).replace('START', toolCallId === undefined ? 'CONTENT' : 'ARGS');
    this.#send({ type: next, messageId, toolCallId, subagentRunId, delta });
  }

  open(metadata: Fields): void {
    this.#metadata = metadata;
  }

  continued(isFirst: boolean): void {
    this.#interrupts.clear();
    if (!isFirst) return;
    this.#phase = 'before';
    this.#endings.clear();
  }

  beginStep(): void {
    this.#messageId = undefined;
  }

  beginText(kind: TextKind): string {
    const messageId = kind === 'text' ? this.#newAnswerId() : this.#newId();
    if (kind === 'text') {
      this.#send({ type: 'TEXT_MESSAGE_START', messageId: (this.#messageId = messageId), role: 'assistant' });
    } else {
      this.#send({ type: 'REASONING_START', messageId });
      this.#send({ type: 'REASONING_MESSAGE_START', messageId, role: 'reasoning' });
    }
    return messageId;
  }

  text(kind: TextKind, messageId: string, delta: string): void {
    this.#send({
      type: kind === 'text' ? 'TEXT_MESSAGE_CONTENT' : 'REASONING_MESSAGE_CONTENT',
      messageId,
      delta,
    });
  }

  endText(kind: TextKind, messageId: string, { signature, citations }: Fields): void {
    if (kind === 'text')
      return this.#send({
        type: 'TEXT_MESSAGE_END',
        messageId,
        metadata: citations ? { citations } : undefined,
      });
    this.#send({ type: 'REASONING_MESSAGE_END', messageId });
    if (typeof signature === 'string')
      this.#send({
        type: 'REASONING_ENCRYPTED_VALUE',
        subtype: 'message',
        entityId: messageId,
        encryptedValue: signature,
      });
    this.#send({ type: 'REASONING_END', messageId });
  }

  beginCall({ id, name, byProvider }: Call): string {
    const parentMessageId = (this.#messageId ??= this.#newAnswerId());
    const toolCallId = MADE_UP_CALL_ID.test(id) || this.#callIds.has(id) ? this.#newId() : id;
    this.#callIds.add(id);
    const metadata = byProvider ? { providerExecuted: true } : undefined;
    this.#send({ type: 'TOOL_CALL_START', toolCallId, toolCallName: name, parentMessageId, metadata });
    return toolCallId;
  }

  input({ id }: Call, delta: string): void {
    this.#send({ type: 'TOOL_CALL_ARGS', toolCallId: id, delta });
  }

  called(call: Call, input: unknown): void {
    if (!call.hasInput) this.input(call, JSON.stringify(input));
    this.#send({ type: 'TOOL_CALL_END', toolCallId: call.id });
  }

  answered({ id: toolCallId }: Call, fields: Fields): void {
    const { approval, result = null, error } = fields;
    if (isRecord(approval) && approval.approved === undefined)
      this.#interrupts.set(toolCallId, { id: textOf(approval.id), reason: 'tool_call', toolCallId });
    else if (isRecord(approval)) this.#interrupts.delete(toolCallId);
    if (!('result' in fields || 'error' in fields)) return;
    const outcome = error ? { error } : result;
    const content = typeof outcome === 'string' ? outcome : JSON.stringify(outcome);
    this.#interrupts.delete(toolCallId);
    this.#send({ type: 'TOOL_CALL_RESULT', messageId: this.#newId(), toolCallId, content, role: 'tool' });
  }

  /** An activity is what a client keeps among its messages, and replaces by id. */
  part({ type, ...content }: Fields): void {
    if (type === 'metadata') return this.#send({ type: 'CUSTOM', name: type, value: content.data ?? null });
    const key = [this.#streamId, type, content.name, content.id].map(textOf).join('-');
    const messageId = type === 'data' && content.id !== undefined ? key : this.#newId();
    this.#send({ type: 'ACTIVITY_SNAPSHOT', messageId, activityType: type, content });
  }

  end(type: string, { usage, code, message }: Fields): void {
    if (type === 'stream.error') return this.interrupt(textOf(code), textOf(message));
    if (this.#phase === 'finished') return;
    for (const ending of [...this.#endings.values()].reverse()) this.#send(ending);
    const interrupts = [...this.#interrupts.values()];
    const waiting = interrupts.length > 0 ? { type: 'interrupt', interrupts } : undefined;
    const outcome = type === 'stream.cancelled' ? { type: 'cancelled' } : waiting;
    this.#send({
      type: 'RUN_FINISHED',
      ...this.#run,
      outcome,
      usage: isRecord(usage) ? [tokensOf(usage)] : undefined,
    });
  }

  interrupt(code: string, message: string): void {
    this.#write({ type: 'RUN_ERROR', code, message });
  }

  #newId(): string {
    return `${this.#streamId}-${++this.#idCount}`;
  }

  /** The first assistant message has the id that the application knows the answer by. */
  #newAnswerId(): string {
    if (this.#hasAnswer) return this.#newId();
    this.#hasAnswer = true;
    return this.#streamId;
  }

  #send(event: Fields): void {
    if (this.#phase !== 'running')
      this.#write({ type: 'RUN_STARTED', ...this.#run, metadata: this.#metadata });
    this.#phase = event.type === 'RUN_FINISHED' ? 'finished' : 'running';
    const span = SPAN_OF.get(event.type);
    if (span) {
      const [first, last, idField] = span;
      const { [idField]: id, subagentRunId } = event;
      const key = JSON.stringify([last, id, idField === 'stepName' ? subagentRunId : null]);
      if (event.type === first) this.#endings.set(key, { type: last, subagentRunId, [idField]: id });
      else this.#endings.delete(key);
    }
    this.#write(event);
  }

  #write(event: Fields): void {
    this.#events += `data: ${JSON.stringify(event)}\n\n`;
  }
}

function tokensOf(usage: Fields): Fields {
  const count = (value: unknown): unknown =>
    Number.isSafeInteger(value) && (value as number) >= 0 ? value : undefined;
  return {
    inputTokens: count(usage.input_tokens),
    outputTokens: count(usage.output_tokens),
    totalTokens: count(usage.total_tokens),
  };
}
