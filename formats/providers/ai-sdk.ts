import { isRecord } from '../../core/access/shape.ts';
import type { Citation, Part } from '../../core/streams/parts.ts';
import { fieldsOf, itemsOf, textOf, type Fields } from '../fields.ts';
import type { Format, FormatReader } from '../format.ts';
import { BodyError, checkDepth } from '../limits.ts';
import type { Output } from '../output.ts';
import { spelledInput, ToolCalls } from '../tool-calls.ts';

const CHUNK_TYPE =
  /^((start|finish|reset)-step|(text|reasoning)-(start|delta|end)|tool-(input|output|approval)-[a-z]+|message-metadata|source-(url|document)|reasoning-file|steering-message)$/;
/** These types are everyday words, which a model's own JSON answer may use too. */
const PLAIN_TYPE = /^(start|finish|abort|file|custom)$/;
const PLAIN_FIELDS = new Set(
  'type messageId messageMetadata finishReason reason url mediaType kind providerMetadata'.split(' '),
);
/** Where the SDK's providers put what they want back with a part. */
const SIGNATURE_FIELDS = ['signature', 'thoughtSignature', 'reasoningEncryptedContent'];

/** The Vercel AI SDK's UI message stream, of versions 5 to 7. */
export const aiSdk: Format = {
  name: 'ai-sdk',
  recognizes: (event) =>
    // Nearly every event is one, and each is asked.
    event.type === 'text-delta' ||
    CHUNK_TYPE.test(textOf(event.type)) ||
    (textOf(event.type).startsWith('data-') && 'data' in event) ||
    (PLAIN_TYPE.test(textOf(event.type)) &&
      Object.keys(event).every((field) => PLAIN_FIELDS.has(field)) &&
      (event.type !== 'file' || 'mediaType' in event) &&
      (event.type !== 'custom' || textOf(event.kind).includes('.'))),
  open: (output) => new UiMessageReader(output),
};

class UiMessageReader implements FormatReader {
  readonly #output: Output;
  readonly #calls: ToolCalls;
  /** Part of each call's key, so that a call which was withdrawn while open is never closed. */
  #resetCount = 0;
  /** The ids that readers know the calls by. */
  readonly #callIds = new Map<unknown, string>();
  readonly #approvals = new Map<unknown, string>();
  /** The open text and reasoning parts, each with its latest provider metadata as JSON. */
  readonly #texts: Record<'text' | 'reasoning', Map<string, string | undefined>> = {
    text: new Map(),
    reasoning: new Map(),
  };
  #metadataJson = '';
  #finished = false;
  #finishReason: unknown;
  #usage: unknown;
  #usageIsOfFinish = false;

  constructor(output: Output) {
    this.#output = output;
    this.#calls = new ToolCalls(output);
  }

  read(chunk: Fields, json: string): void {
    const type = textOf(chunk.type);
    if (type === 'text-delta') return this.#readDelta('text', chunk);
    if (type === 'reasoning-delta') return this.#readDelta('reasoning', chunk);
    checkDepth(chunk);
    if (type.startsWith('tool-')) return this.#readTool(chunk, json);
    switch (type) {
      case 'text-start':
      case 'reasoning-start':
        return this.#startText(chunk);
      case 'text-end':
      case 'reasoning-end':
        return this.#texts[kindOf(chunk)].delete(textOf(chunk.id)) ? this.#describeText(chunk) : undefined;
      case 'start-step':
        return this.#relay(chunk, () => this.#output.step());
      case 'finish-step':
        return this.#relay(chunk);
      case 'reset-step':
        this.#resetCount++;
        for (const texts of Object.values(this.#texts)) texts.clear();
        return this.#relay(chunk, () => this.#output.add({ type: 'step.reset' }));
      case 'start':
      case 'finish':
        this.#finished = type === 'finish';
        this.#finishReason = chunk.finishReason;
        return this.#readMetadata(chunk);
      case 'message-metadata':
        return this.#readMetadata(chunk);
      case 'abort':
        return this.#output.add({ type: 'stream.cancelled', reason: textOf(chunk.reason) || 'aborted' });
      case 'ping':
      case 'keepalive':
        return;
      default:
        return this.#readPart(chunk);
    }
  }

  /** Merged model calls each send a `finish`, and hand-written streams send none, so it is not the ending. */
  finish(by: 'done-marker' | 'end-of-body'): void {
    if (by === 'done-marker' || this.#finished) this.#output.complete(this.#finishReason, this.#usage);
  }

  #startText(chunk: Fields): void {
    this.#texts[kindOf(chunk)].set(textOf(chunk.id), JSON.stringify(chunk.providerMetadata));
    this.#relay(chunk, () => this.#output.part(textPart(chunk)));
  }

  /** Some providers repeat their metadata on every delta, which would keep the deltas from merging. */
  #readDelta(kind: 'text' | 'reasoning', chunk: Fields): void {
    const { delta, providerMetadata } = chunk;
    const id = textOf(chunk.id);
    const texts = this.#texts[kind];
    if (typeof delta !== 'string')
      throw new BodyError('stream_malformed', `A ${textOf(chunk.type)} chunk needs a string in delta`);
    if (!texts.has(id)) this.#startText({ type: `${kind}-start`, id });
    this.#output.delta(kind === 'text' ? 'token' : kind, delta, id);
    if (providerMetadata === undefined) return;
    const metadataJson = JSON.stringify(checkDepth(providerMetadata));
    if (metadataJson === texts.get(id)) return;
    texts.set(id, metadataJson);
    this.#describeText({ ...chunk, delta: '' });
  }

  #describeText(chunk: Fields): void {
    if (!chunk.providerMetadata && !chunk.citations) return this.#relay(chunk);
    this.#relay(chunk, () => this.#output.update(textPart(chunk)));
  }

  #readTool(chunk: Fields, json: string): void {
    const { input, output, errorText } = chunk;
    switch (chunk.type) {
      case 'tool-input-start':
        return this.#relay(chunk, () => this.#startCall(chunk));
      case 'tool-input-delta':
        // The client's part changes even with an empty first piece.
        if (chunk.inputTextDelta === '' && this.#calls.get(this.#keyOf(chunk))?.input === '')
          this.#relay(chunk);
        return this.#calls.append(this.#keyOf(chunk), textOf(chunk.inputTextDelta));
      case 'tool-input-available':
        return this.#relay(chunk, () => this.#closeCall(chunk, json), { arguments: input });
      case 'tool-input-error':
        return this.#relay(chunk, () => {
          this.#closeCall(chunk, json);
          this.#result(chunk, { error: textOf(errorText) });
        });
      case 'tool-output-available': {
        if (chunk.preliminary) return this.#updateCall(chunk, this.#callIdOf(chunk), { progress: output });
        const resultJson = spelledInput(chunk, json, 'output') || 'null';
        return this.#relay(chunk, () => this.#result(chunk, { resultJson }), { result: output });
      }
      case 'tool-output-error':
        return this.#relay(chunk, () => this.#result(chunk, { error: textOf(errorText) }));
      case 'tool-output-denied':
        return this.#relay(chunk, () => this.#result(chunk, { error: 'denied' }));
      case 'tool-approval-request':
        this.#approvals.set(chunk.approvalId, this.#callIdOf(chunk));
        return this.#updateCall(chunk, this.#callIdOf(chunk), { approval: approvalOf(chunk) });
      case 'tool-approval-response':
        return this.#updateCall(chunk, this.#approvals.get(chunk.approvalId), {
          approval: approvalOf(chunk),
        });
      default:
        return this.#readPart(chunk);
    }
  }

  #keyOf({ toolCallId }: Fields): string {
    return `${this.#resetCount} ${textOf(toolCallId)}`;
  }

  #startCall(chunk: Fields): void {
    const { toolCallId, toolName, inputEncoding, providerExecuted } = chunk;
    const takes = inputEncoding === 'text' ? 'text' : 'json';
    const call = this.#calls.start(
      this.#keyOf(chunk),
      textOf(toolCallId),
      textOf(toolName),
      takes,
      providerExecuted === true,
    );
    this.#callIds.set(toolCallId, call.id);
  }

  #closeCall(chunk: Fields, json: string): void {
    const key = this.#keyOf(chunk);
    if (!this.#calls.get(key)) this.#startCall(chunk);
    const takesText = this.#calls.get(key)?.takes === 'text' && typeof chunk.input === 'string';
    this.#calls.close(key, takesText ? textOf(chunk.input) : spelledInput(chunk, json, 'input'));
  }

  /** A call that is not known here is one of the message that this body continues. */
  #callIdOf({ toolCallId }: Fields): string {
    return this.#callIds.get(toolCallId) ?? textOf(toolCallId);
  }

  #result(chunk: Fields, outcome: { resultJson: string } | { error: string }): void {
    const id = this.#callIdOf(chunk);
    if (chunk.providerExecuted && !this.#callIds.has(chunk.toolCallId))
      this.#output.update({ type: 'tool', id, ...('error' in outcome ? outcome : { result: chunk.output }) });
    else this.#output.add({ type: 'tool.result', call_id: id, ...outcome });
  }

  #updateCall(chunk: Fields, id: string | undefined, fields: object): void {
    if (id === undefined) return this.#relay(chunk);
    this.#relay(chunk, () => this.#output.update({ type: 'tool', id, ...fields }));
  }

  /** The format has no usage of its own; applications put it in the message's metadata. */
  #readMetadata(chunk: Fields): void {
    const { messageMetadata: data } = chunk;
    const usage = fieldsOf(data).totalUsage ?? fieldsOf(data).usage;
    if (usage !== undefined) {
      if (chunk.type === 'finish' && this.#usageIsOfFinish) this.#output.spent(this.#usage);
      this.#usage = usage;
      this.#usageIsOfFinish = chunk.type === 'finish';
    }
    if (data === undefined || data === null || JSON.stringify(data) === this.#metadataJson)
      return this.#relay(chunk);
    this.#metadataJson = JSON.stringify(data);
    this.#relay(chunk, () => this.#output.part({ type: 'metadata', data }));
  }

  #readPart(chunk: Fields): void {
    const part = partOf(chunk);
    if (part.type === 'data' && chunk.transient) return this.#relay(chunk);
    const replaces = part.type === 'data' && part.id !== undefined;
    this.#relay(chunk, () => (replaces ? this.#output.update(part) : this.#output.part(part)));
  }

  #relay(chunk: Fields, translate?: () => void, carried?: object): void {
    this.#output.relay('ai-sdk', chunk, translate, carried);
  }
}

function kindOf(chunk: Fields): 'text' | 'reasoning' {
  return textOf(chunk.type).startsWith('text') ? 'text' : 'reasoning';
}

function textPart(chunk: Fields): Part {
  const { providerMetadata: details, citations } = chunk;
  const common = { id: textOf(chunk.id), ...(isRecord(details) && { details }) };
  if (kindOf(chunk) === 'text')
    return {
      type: 'text',
      ...common,
      ...(Array.isArray(citations) && { citations: itemsOf(citations).map(citationOf) }),
    };
  const signature = Object.values(fieldsOf(details))
    .flatMap((provider) => SIGNATURE_FIELDS.map((field) => textOf(fieldsOf(provider)[field])))
    .find(Boolean);
  return { type: 'reasoning', ...common, ...(signature && { signature }) };
}

function citationOf(citation: unknown): Citation {
  const { source, startIndex: start, endIndex: end, citedText } = fieldsOf(citation);
  const { url, title } = fieldsOf(source);
  return { url, title, cited_text: citedText, start, end } as Citation;
}

function approvalOf({ approvalId, approved, reason }: Fields): Fields {
  return { id: textOf(approvalId), approved, reason };
}

function partOf(chunk: Fields): Part {
  const { type, providerMetadata: details, ...fields } = chunk;
  const { id, sourceId, url, title, mediaType, filename, data } = fields;
  if (textOf(type).startsWith('data-'))
    return { type: 'data', name: textOf(type).slice(5), id: id ?? undefined, data } as Part;
  switch (type) {
    case 'source-url':
    case 'source-document':
      return { type: 'source', id: sourceId, url, title, media_type: mediaType, filename, details } as Part;
    case 'file':
    case 'reasoning-file':
      return { type: 'file', url, media_type: mediaType, details } as Part;
    case 'custom':
      return { type: 'opaque', kind: textOf(fields.kind), data: details ?? null };
    default:
      return { type: 'opaque', kind: textOf(type), data: fields, details };
  }
}
