import { isRecord } from '../../../core/access/shape.ts';
import { fieldsOf, itemsOf, textOf, type Fields } from '../../fields.ts';
import type { Format, FormatReader } from '../../format.ts';
import { checkDepth } from '../../limits.ts';
import type { Output } from '../../output.ts';
import { ToolCalls } from '../../tool-calls.ts';
import { ChunkExpander } from './chunks.ts';
import { Documents } from './documents.ts';

const EVENT_TYPE =
  /^(RUN_(STARTED|FINISHED|ERROR)|(TEXT|REASONING)_MESSAGE_(START|CONTENT|END|CHUNK)|TOOL_CALL_(START|ARGS|END|CHUNK|RESULT)|(STATE|ACTIVITY)_(SNAPSHOT|DELTA)|MESSAGES_SNAPSHOT|STEP_STARTED)$/;
/** These frame other events, and have no content of their own. */
const FRAMING_TYPE = /^(STEP_FINISHED|(REASONING|THINKING)_(START|END))$/;
const STATE = 'state';

/** The Agent-User Interaction protocol, as JSON. */
export const agUi: Format = {
  name: 'ag-ui',
  recognizes: (event) => EVENT_TYPE.test(textOf(event.type)),
  open: (output) => new RunReader(output),
};

class RunReader implements FormatReader {
  readonly #output: Output;
  readonly #calls: ToolCalls;
  readonly #documents: Documents;
  readonly #chunks = new ChunkExpander();
  /** The ids that readers know the calls by. */
  readonly #callIds = new Map<unknown, string>();
  /** The open messages. One that is not the assistant's is gathered, and is no part of the answer's text. */
  readonly #messages = new Map<string, { role: string; content: string } | undefined>();
  readonly #reasoningIds = new Set<string>();
  /** The metadata that each message or call was last given, as JSON. */
  readonly #metadata = new Map<string, string>();
  #lastWasText = false;
  #finishReason: string | undefined;

  constructor(output: Output) {
    this.#output = output;
    this.#calls = new ToolCalls(output);
    this.#documents = new Documents(output);
  }

  /** `RAW` and `rawEvent` are the framework's own events, which echo prompts and repeat every token. */
  read({ rawEvent, ...event }: Fields): void {
    if (event.type === 'RAW' || event.type === 'ping' || event.type === 'keepalive') return;
    for (const one of this.#chunks.expand(checkDepth(event))) this.#readEvent(one);
  }

  /** Another run may follow `RUN_FINISHED`, so it is not yet the ending. */
  finish(): void {
    this.#catchUp();
    if (this.#finishReason !== undefined) this.#output.complete(this.#finishReason);
  }

  #readEvent(event: Fields): void {
    const type = textOf(event.type);
    const output = this.#output;
    const id = textOf(event.messageId);
    if (/^(TEXT|REASONING|THINKING_TEXT)_MESSAGE_/.test(type)) return this.#readMessage(event);
    if (type.startsWith('TOOL_CALL_')) return this.#readTool(event);
    if (type.startsWith('RUN_')) return this.#readRun(event);
    if (FRAMING_TYPE.test(type)) return this.#relay(event);
    this.#relay(event, () => {
      switch (type) {
        case 'STEP_STARTED':
          return output.step();
        case 'STATE_SNAPSHOT':
          return this.#documents.set(STATE, STATE, event.snapshot);
        case 'STATE_DELTA':
          return this.#documents.patch(STATE, type, event.delta);
        case 'ACTIVITY_SNAPSHOT':
          if (event.replace === false && this.#documents.has(id)) return;
          return this.#documents.set(id, textOf(event.activityType), event.content);
        case 'ACTIVITY_DELTA':
          return this.#documents.patch(id, type, event.patch);
        case 'MESSAGES_SNAPSHOT':
          return output.update({ type: 'data', name: 'messages', id: 'messages', data: event.messages });
        case 'CUSTOM':
          return output.part({ type: 'data', name: textOf(event.name), data: event.value });
        case 'REASONING_ENCRYPTED_VALUE':
          return this.#sign(event);
        default:
          return output.part({ type: 'opaque', kind: type, data: { ...event, type: undefined } });
      }
    });
  }

  #readRun(event: Fields): void {
    const output = this.#output;
    if (event.type === 'RUN_STARTED') {
      this.#finishReason = undefined;
      return this.#relay(withoutEcho(event), () => output.step());
    }
    if (event.type === 'RUN_ERROR') {
      this.#catchUp();
      return output.fail(textOf(event.code) || 'provider_error', textOf(event.message) || 'The run failed');
    }
    const outcome = fieldsOf(event.outcome);
    this.#relay(event, () => {
      for (const interrupt of itemsOf(outcome.interrupts)) this.#interrupt(fieldsOf(interrupt));
      if (event.result !== undefined && event.result !== null)
        output.part({ type: 'data', name: 'result', data: event.result });
    });
    for (const usage of itemsOf(event.usage)) output.spent(usage);
    this.#finishReason = outcome.type === 'interrupt' ? 'interrupt' : 'stop';
    if (outcome.type !== 'cancelled') return;
    this.#catchUp();
    output.add({ type: 'stream.cancelled', reason: 'cancelled' });
  }

  #interrupt(interrupt: Fields): void {
    const id = this.#callIds.get(interrupt.toolCallId);
    if (id === undefined) return this.#output.part({ type: 'opaque', kind: 'interrupt', data: interrupt });
    this.#output.update({ type: 'tool', id, approval: { id: textOf(interrupt.id) }, details: interrupt });
  }

  #readMessage(event: Fields): void {
    const type = textOf(event.type);
    const kind = type.startsWith('TEXT') ? 'text' : 'reasoning';
    const id = textOf(event.messageId);
    const key = `${kind} ${id}`;
    const other = this.#messages.get(key);
    if (type.endsWith('_START')) return this.#startMessage(event, kind, key);
    if (type.endsWith('_END')) {
      this.#messages.delete(key);
      this.#metadata.delete(key);
      this.#lastWasText = kind === 'text';
      return this.#relay(
        event,
        () => other && this.#output.part({ type: 'opaque', kind: 'message', id, data: other }),
      );
    }
    if (other) {
      other.content += textOf(event.delta);
      return this.#relay(event);
    }
    this.#output.delta(kind === 'text' ? 'token' : 'reasoning', event.delta, id);
    this.#passMetadata(key, event);
  }

  /** The protocol does not mark a model call, but one call does not write two messages in a row. */
  #startMessage(event: Fields, kind: 'text' | 'reasoning', key: string): void {
    const id = textOf(event.messageId);
    const role = textOf(event.role) || 'assistant';
    const isAnswer = kind === 'reasoning' || role === 'assistant';
    const isNextCall = this.#lastWasText && this.#messages.size === 0;
    this.#messages.set(key, isAnswer ? undefined : { role, content: '' });
    this.#lastWasText = false;
    if (kind === 'reasoning') this.#reasoningIds.add(id);
    if (!isAnswer) return this.#relay(event);
    this.#relay(event, () => {
      if (isNextCall) this.#output.step();
      this.#output.part({ type: kind, id });
    });
  }

  #readTool(event: Fields): void {
    const { toolCallId, content } = event;
    const key = `tool ${textOf(toolCallId)}`;
    this.#lastWasText = false;
    switch (event.type) {
      case 'TOOL_CALL_START':
        return this.#relay(event, () => {
          const call = this.#calls.start(toolCallId, textOf(toolCallId), textOf(event.toolCallName));
          this.#callIds.set(toolCallId, call.id);
        });
      case 'TOOL_CALL_ARGS':
        this.#calls.append(toolCallId, textOf(event.delta));
        return this.#passMetadata(key, event);
      case 'TOOL_CALL_END':
        this.#metadata.delete(key);
        return this.#relay(event, () => this.#calls.close(toolCallId));
      case 'TOOL_CALL_RESULT': {
        const callId = this.#callIds.get(toolCallId) ?? textOf(toolCallId);
        const result = {
          type: 'tool.result',
          call_id: callId,
          resultJson: JSON.stringify(content ?? null),
        } as const;
        return this.#relay(event, () => this.#output.add(result), { result: content });
      }
      default:
        return this.#relay(event);
    }
  }

  #sign({ subtype, entityId, encryptedValue }: Fields): void {
    const signature = textOf(encryptedValue);
    const id = subtype === 'tool-call' ? this.#callIds.get(entityId) : undefined;
    if (id !== undefined) this.#output.update({ type: 'tool', id, signature });
    else if (this.#reasoningIds.has(textOf(entityId)))
      this.#output.update({ type: 'reasoning', id: textOf(entityId), signature });
    else this.#output.part({ type: 'reasoning', id: textOf(entityId), signature, redacted: true });
  }

  /** Metadata on every delta would keep the deltas from merging, so it goes by itself, and only when it changes. */
  #passMetadata(key: string, event: Fields): void {
    if (!isRecord(event.metadata)) return;
    const json = JSON.stringify(event.metadata);
    if (this.#metadata.get(key) === json) return;
    this.#metadata.set(key, json);
    this.#relay({ ...event, delta: '' });
  }

  #catchUp(): void {
    for (const part of this.#documents.overdue())
      this.#output.add({ type: 'part.update', part, origin: { format: 'ag-ui' } });
  }

  #relay(event: Fields, translate?: () => void, carried?: object): void {
    this.#output.relay('ag-ui', event, translate, carried);
  }
}

/** A client takes the input's messages into its own. The rest of it is the request's, and not for readers. */
function withoutEcho(event: Fields): Fields {
  if (!isRecord(event.input)) return event;
  const { threadId, runId, messages } = event.input;
  return { ...event, input: { threadId, runId, messages, tools: [], context: [] } };
}
