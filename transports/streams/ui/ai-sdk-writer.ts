import { isRecord } from '../../../core/access/shape.ts';
import { fieldsOf, itemsOf, textOf, type Fields } from '../../../formats/fields.ts';
import type { Call, TextKind, UiWriter } from './encoder.ts';

/** The client refuses a chunk with any other finish reason. */
const FINISH_REASONS = new Map(
  Object.entries({
    stop: ['stop', 'end_turn', 'stop_sequence', 'pause_turn'],
    length: ['length', 'max_tokens', 'max_output_tokens', 'model_length', 'model_context_window_exceeded'],
    'content-filter': [
      ...['content-filter', 'content_filter', 'refusal', 'content_filtered', 'guardrail_intervened'],
      ...['safety', 'recitation', 'blocklist', 'prohibited_content', 'spii', 'image_safety'],
    ],
    'tool-calls': ['tool-calls', 'tool_calls', 'function_call', 'tool_use'],
    error: ['error', 'malformed_function_call'],
  }).flatMap(([reason, words]) => words.map((word) => [word, reason] as const)),
);
/** Version 6 throws on these. */
const SINCE_VERSION_7 = /^(tool-approval-response|reset-step|custom|reasoning-file|steering-message)$/;
/** The complete characters at the start of a piece of a JSON string. */
const WHOLE_CHARACTERS = /^(?:[^"\\]+|\\u[\da-f]{4}|\\["\\/bfnrt])*/i;

export interface AiSdkOptions {
  readonly streamId: string;
  /** The id that the stream's own chunks have given the message so far. */
  readonly messageId: string | undefined;
  readonly version: number;
}

/** Writes the AI SDK's UI message stream. */
export class AiSdkWriter implements UiWriter {
  readonly format = 'ai-sdk';
  readonly #streamId: string;
  readonly #version: number;
  /** Never changes once sent: a resuming client would begin another message. */
  #messageId: string | undefined;
  #metadata: Fields | undefined;
  #events = '';
  #isStarted = false;
  #isFinished = false;
  #isInOwnStep = false;
  #partCount = 0;
  /** Approval ids by call, while they have no answer. `earlier` are those that earlier pipes left so. */
  readonly #approvals = new Map<unknown, unknown>();
  #earlierApprovals = new Map<unknown, unknown>();
  /**
   * Version 6 cannot be told an approval's answer, and finds a finished call invalid that has the request
   * alone. So it gets earlier pipes' requests only at the end, and only those that nothing has answered.
   */
  readonly #heldRequests = new Map<unknown, Fields>();
  #holdsRequests = false;
  readonly #deniedCalls = new Set<string>();
  readonly #sourceUrls = new Set<string>();
  /** For a tool that takes text, the end of its JSON string that is not yet whole characters. */
  readonly #undecoded = new WeakMap<Fields, string>();

  constructor({ streamId, messageId, version }: AiSdkOptions) {
    this.#streamId = streamId;
    this.#messageId = messageId;
    this.#version = version;
  }

  take(): string {
    const events = this.#events;
    this.#events = '';
    return events;
  }

  accepts({ type }: Fields): boolean {
    return this.#version >= 7 || !SINCE_VERSION_7.test(textOf(type));
  }

  relay(chunk: Fields): boolean {
    if (chunk.type === 'start') {
      this.#messageId ??= textOf(chunk.messageId) || this.#streamId;
      this.#start(chunk);
      return false;
    }
    this.#send(chunk);
    if (chunk.type === 'start-step') this.#isInOwnStep = false;
    return chunk.type !== 'message-metadata' && chunk.transient !== true;
  }

  relayDelta(opener: Fields, content: string): void {
    const { type, id, toolCallId } = opener;
    if (type !== 'tool-input-start')
      return this.#send({ type: textOf(type).replace('start', 'delta'), id, delta: content });
    const inputTextDelta = opener.inputEncoding === 'text' ? this.#decode(opener, content) : content;
    if (inputTextDelta !== '') this.#send({ type: 'tool-input-delta', toolCallId, inputTextDelta });
  }

  open(metadata: Fields): void {
    this.#metadata = metadata;
    if (this.#isStarted) this.#send({ type: 'message-metadata', messageMetadata: metadata });
  }

  repeating(): void {
    this.#holdsRequests = this.#version < 7;
  }

  continued(isFirst: boolean): void {
    this.#holdsRequests = false;
    this.#earlierApprovals = new Map(isFirst ? [] : this.#approvals);
    this.#isFinished = false;
    if (isFirst) this.#isStarted = this.#isInOwnStep = false;
  }

  beginStep(): void {
    if (this.#isInOwnStep) this.#send({ type: 'finish-step' });
    this.#send({ type: 'start-step' });
    this.#isInOwnStep = true;
  }

  beginText(kind: TextKind): string {
    const id = String(this.#partCount++);
    this.#send({ type: `${kind}-start`, id });
    return id;
  }

  text(kind: TextKind, id: string, delta: string): void {
    this.#send({ type: `${kind}-delta`, id, delta });
  }

  endText(kind: TextKind, id: string, { signature, citations }: Fields): void {
    const providerMetadata = (signature ?? citations) ? { ringcast: { signature, citations } } : undefined;
    this.#send({ type: `${kind}-end`, id, providerMetadata });
    for (const { url, title } of itemsOf(citations).map(fieldsOf))
      if (typeof url === 'string') this.#source({ url, title });
  }

  beginCall(call: Call, isStreamed: boolean): string {
    if (isStreamed) this.#send({ type: 'tool-input-start', ...toolOf(call), toolName: call.name });
    return call.id;
  }

  input({ id }: Call, inputTextDelta: string): void {
    this.#send({ type: 'tool-input-delta', toolCallId: id, inputTextDelta });
  }

  called(call: Call, input: unknown): void {
    this.#send({ type: 'tool-input-available', ...toolOf(call), toolName: call.name, input });
  }

  answered(call: Call, fields: Fields): void {
    const { approval, progress, result = null, error } = fields;
    const tool = toolOf(call);
    if (isRecord(approval)) this.#approval(call.id, approval);
    if (progress !== undefined)
      this.#send({ type: 'tool-output-available', ...tool, output: progress, preliminary: true });
    if (!('result' in fields || 'error' in fields)) return;
    if (!error) return this.#send({ type: 'tool-output-available', ...tool, output: result });
    if (this.#deniedCalls.has(call.id) || (error === 'denied' && this.#approvals.has(call.id)))
      return this.#send({ type: 'tool-output-denied', toolCallId: call.id });
    const errorText = textOf(error) || textOf(fieldsOf(error).message) || JSON.stringify(error);
    this.#send({ type: 'tool-output-error', ...tool, errorText });
  }

  part(part: Fields): void {
    const { type, step, id, name, url, data = null, ...others } = part;
    const dataId = textOf(id) || undefined;
    switch (type) {
      case 'source':
        return this.#source(part);
      case 'file':
        return this.#send({ type, url: textOf(url), mediaType: textOf(part.media_type) });
      case 'data':
        return this.#send({ type: `data-${textOf(name)}`, id: dataId, data });
      case 'metadata':
        return this.#send({ type: 'message-metadata', messageMetadata: data });
      default:
        return this.#send({
          type: 'data-opaque',
          id: dataId,
          data: { kind: type, name, url, ...others, data },
        });
    }
  }

  end(type: string, { finish_reason: word, reason, code, message }: Fields): void {
    for (const request of this.#heldRequests.values()) this.#write(request);
    if (this.#isInOwnStep) this.#send({ type: 'finish-step' });
    if (type === 'stream.error') return this.interrupt(textOf(code), textOf(message));
    const finishReason = textOf(word)
      ? (FINISH_REASONS.get(textOf(word).toLowerCase()) ?? 'other')
      : undefined;
    if (type === 'stream.cancelled') this.#send({ type: 'abort', reason: textOf(reason) });
    else if (!this.#isFinished) this.#send({ type: 'finish', finishReason });
    this.#events += 'data: [DONE]\n\n';
  }

  interrupt(code: string, message: string): void {
    this.#write({ type: 'error', errorText: `${code}: ${message}` });
    this.#events += 'data: [DONE]\n\n';
  }

  #approval(toolCallId: string, { id, approved, reason }: Fields): void {
    const approvalId = textOf(id);
    if (!this.#approvals.has(toolCallId))
      this.#send({ type: 'tool-approval-request', toolCallId, approvalId });
    if (typeof approved !== 'boolean') return;
    if (!approved) this.#deniedCalls.add(toolCallId);
    const response = {
      type: 'tool-approval-response',
      approvalId: this.#approvals.get(toolCallId),
      approved,
    };
    if (this.accepts(response)) this.#send({ ...response, reason: textOf(reason) || undefined });
  }

  #source({ id, url, title, media_type: mediaType, filename }: Fields): void {
    const sourceId = textOf(id) || String(this.#partCount++);
    if (typeof url !== 'string') {
      const document = {
        mediaType: textOf(mediaType) || 'text/plain',
        title: textOf(title),
        filename: textOf(filename) || undefined,
      };
      return this.#send({ type: 'source-document', sourceId, ...document });
    }
    if (!this.#sourceUrls.has(url))
      this.#send({ type: 'source-url', sourceId, url, title: textOf(title) || undefined });
    this.#sourceUrls.add(url);
  }

  #decode(opener: Fields, piece: string): string {
    const rest = this.#undecoded.get(opener);
    const text = rest === undefined ? piece.slice(1) : rest + piece;
    const whole = WHOLE_CHARACTERS.exec(text)![0];
    this.#undecoded.set(opener, text.slice(whole.length, whole.length + 5));
    try {
      return JSON.parse(`"${whole}"`) as string;
    } catch {
      return whole;
    }
  }

  #start(chunk: Fields): void {
    const isFirst = !this.#isStarted;
    const start = { ...chunk, messageId: (this.#messageId ??= this.#streamId) };
    this.#isStarted = true;
    this.#isFinished = false;
    if (isFirst && this.#metadata)
      this.#write({ type: 'start', messageId: this.#messageId, messageMetadata: this.#metadata });
    if (!isFirst || !this.#metadata || chunk.messageMetadata !== undefined) this.#write(start);
  }

  #send(chunk: Fields): void {
    const { type, toolCallId, approvalId } = chunk;
    if (!this.#isStarted) this.#start({ type: 'start' });
    if (type === 'finish') this.#isFinished = true;
    if (type === 'tool-approval-request') this.#approvals.set(toolCallId, approvalId);
    if (type === 'tool-approval-response')
      for (const [callId, id] of this.#earlierApprovals)
        if (id === approvalId) this.#earlierApprovals.delete(callId);
    if (type === 'tool-approval-request' && this.#holdsRequests) this.#heldRequests.set(toolCallId, chunk);
    else if (toolCallId !== undefined && textOf(type).startsWith('tool-output-')) this.#output(chunk);
    else this.#write(chunk);
  }

  /** The user's answer went from the page to the backend, so a stream shows it only by what follows. */
  #output(chunk: Fields): void {
    const { type, toolCallId } = chunk;
    const approvalId = this.#earlierApprovals.get(toolCallId);
    const response = { type: 'tool-approval-response', approvalId, approved: type !== 'tool-output-denied' };
    if (approvalId !== undefined && this.accepts(response)) this.#write(response);
    this.#earlierApprovals.delete(toolCallId);
    this.#approvals.delete(toolCallId);
    const isUnasked = this.#heldRequests.delete(toolCallId) && !response.approved;
    this.#write(isUnasked ? { type: 'tool-output-error', toolCallId, errorText: 'denied' } : chunk);
  }

  #write(chunk: Fields): void {
    this.#events += `data: ${JSON.stringify(chunk)}\n\n`;
  }
}

function toolOf({ id, byProvider }: Call): Fields {
  return { toolCallId: id, providerExecuted: byProvider || undefined };
}
