import type { Advice } from '../core/streams/advice.ts';
import { isRecord } from '../core/access/shape.ts';
import {
  deltaPieces,
  isDeltaType,
  MAX_DELTA_CHARS,
  statusAfter,
  type PartEvent,
  type StreamEvent,
} from '../core/streams/events.ts';
import { type Origin, originOf } from '../core/streams/origin.ts';
import type { Part } from '../core/streams/parts.ts';
import { sumUsage, type Usage } from '../core/streams/usage.ts';
import { textOf, tryParse, type Fields } from './fields.ts';
import type { Footprint } from './footprint.ts';
import { checkDepth } from './limits.ts';

const MAX_ERROR_CHARS = 2000;

/** A call that the provider runs says so at its start. Its events then go out as those of a part. */
type Reported = StreamEvent | (Extract<StreamEvent, { type: 'tool.start' }> & { provider_executed: boolean });

type Traced = Extract<StreamEvent, { type: PartEvent['type'] }>;

/** Collects a reader's events, and lets nothing follow the first ending. */
export class Output {
  ended = false;
  /** Present where the body is a user's. */
  footprint: Footprint | undefined;
  #events: StreamEvent[] = [];
  readonly #providerCalls = new Set<string>();
  #usage: Usage | undefined;

  take(): StreamEvent[] {
    const events = this.#events;
    this.#events = [];
    return events;
  }

  /** As `tryParse`, for any text that may be long. Throws if a user's is too costly to build. */
  parse(json: string): unknown {
    this.footprint?.admit(json);
    return tryParse(json);
  }

  /** Has `read` translate one event of the body, and settles its cost. */
  reading(json: string, read: () => void): void {
    const first = this.#events.length;
    read();
    const added = this.#events.slice(first);
    this.footprint!.settle(json, added.length > 0 && added.every(({ type }) => isDeltaType(type)));
  }

  add(reported: Reported): void {
    if (this.ended) return;
    const event = 'call_id' in reported ? this.#toolEvent(reported) : reported;
    this.#events.push(checkDepth(event, 0));
    if (event.type === 'stream.reset') this.#usage = undefined;
    this.ended = statusAfter(event.type) !== 'streaming';
  }

  /**
   * Anything but a non-empty string is passed over: providers fill unused fields with null and "".
   * `partId` is needed only where the delta may not be of the last part.
   */
  delta(type: 'token' | 'reasoning', content: unknown, partId?: string): void {
    if (typeof content !== 'string' || content === '' || this.ended) return;
    if (content.length > MAX_DELTA_CHARS)
      for (const piece of deltaPieces(content)) this.delta(type, piece, partId);
    else this.#events.push(partId === undefined ? { type, content } : { type, content, part_id: partId });
  }

  toolInput(callId: string, content: string): void {
    for (const piece of deltaPieces(content))
      this.add({ type: 'tool.input', call_id: callId, content: piece });
  }

  partInput(partId: string, content: string): void {
    for (const piece of deltaPieces(content))
      this.add({ type: 'part.input', part_id: partId, content: piece });
  }

  /** Adds a part, even if an earlier one has its id. */
  part(part: Part): void {
    this.add({ type: 'part.add', part });
  }

  /** Sets fields of the latest part with this type and id, or with no id of the last part. Else it is added. */
  update(part: Part): void {
    this.add({ type: 'part.update', part });
  }

  /** Another model call begins. The first needs no announcing. */
  step(): void {
    this.add({ type: 'step.start' });
  }

  /**
   * Has what `translate` adds stand for one event of a UI protocol, which its readers then get as it was.
   * The last message is the one that says so, and `carried` are its fields, or its part's.
   */
  relay(format: Origin['format'], original: Fields, translate?: () => void, carried?: object): void {
    const first = this.#events.length;
    translate?.();
    const added = this.#events.slice(first).filter((event): event is Traced => !isDeltaType(event.type));
    const last = added.pop();
    for (const event of added) event.origin = { format };
    checkDepth(original);
    if (last)
      last.origin = originOf(format, original, 'part' in last ? { ...last.part, ...carried } : carried);
    else this.add({ type: 'stream.relay', origin: originOf(format, original) });
  }

  /** Adds the usage of one model call to the stream's. */
  spent(usage: unknown): void {
    if (isRecord(usage)) this.#usage = sumUsage(this.#usage, withCommonNames(checkDepth(usage)));
  }

  /** `usage` is that of the last model call, if it has not been `spent`. `details` say more of why it finished. */
  complete(
    finishReason?: unknown,
    usage?: unknown,
    { content, details }: { content?: string | undefined; details?: unknown } = {},
  ): void {
    this.spent(usage);
    this.add({
      type: 'message.complete',
      ...(content !== undefined && { content }),
      ...(textOf(finishReason) !== '' && { finish_reason: textOf(finishReason) }),
      ...(this.#usage && { usage: this.#usage }),
      ...(details !== undefined && details !== null && { details }),
    });
  }

  fail(code: string, message: string, advice?: Advice): void {
    this.add({
      type: 'stream.error',
      code: code.slice(0, 128),
      message: message.slice(0, MAX_ERROR_CHARS),
      ...advice,
    });
  }

  #toolEvent(event: Extract<Reported, { call_id: string }>): StreamEvent {
    if (event.type === 'tool.start') this.#providerCalls.delete(event.call_id);
    if ('provider_executed' in event) {
      const { provider_executed: isProviders, ...start } = event;
      if (!isProviders) return start;
      this.#providerCalls.add(event.call_id);
    }
    return this.#providerCalls.has(event.call_id) ? asPartEvent(event) : event;
  }
}

function asPartEvent(event: Extract<StreamEvent, { call_id: string }>): StreamEvent {
  if (event.type === 'tool.input')
    return { type: 'part.input', part_id: event.call_id, content: event.content };
  const origin = event.origin && { origin: event.origin };
  const tool = { type: 'tool', id: event.call_id } as const;
  if (event.type === 'tool.start')
    return { type: 'part.add', part: { ...tool, name: event.name, provider_executed: true }, ...origin };
  const fields =
    event.type === 'tool.call'
      ? { arguments: JSON.parse(event.argumentsJson) as unknown }
      : 'resultJson' in event
        ? { result: JSON.parse(event.resultJson) as unknown }
        : { error: event.error };
  return { type: 'part.update', part: { ...tool, ...fields }, ...origin };
}

function withCommonNames(reported: Fields): Usage {
  const usage: Usage = { ...reported };
  const input = firstNumber(reported.input_tokens, reported.prompt_tokens, reported.inputTokens);
  const output = firstNumber(reported.output_tokens, reported.completion_tokens, reported.outputTokens);
  const sum = input === undefined || output === undefined ? undefined : input + output;
  const total = firstNumber(reported.total_tokens, reported.totalTokens, sum);
  if (input !== undefined) usage.input_tokens = input;
  if (output !== undefined) usage.output_tokens = output;
  if (total !== undefined) usage.total_tokens = total;
  return usage;
}

function firstNumber(...values: unknown[]): number | undefined {
  return values.find((value) => typeof value === 'number');
}
