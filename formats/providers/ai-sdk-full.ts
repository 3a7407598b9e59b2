import { fieldsOf, filled, textOf, type Fields } from '../fields.ts';
import type { Format } from '../format.ts';
import { checkDepth } from '../limits.ts';
import { unread } from '../unread.ts';
import { aiSdk } from './ai-sdk.ts';

/** The parts of `fullStream` that can come before any that a UI message stream has too. */
const OPENING_TYPE = /^tool-(call|result|error|approval-response)$/;
/** They hold the request, or the provider's own chunks, or say nothing. */
const UNSEEN_TYPE = /^(raw|tool-input-end)$/;

/**
 * The AI SDK's UI message stream, and `streamText`'s `fullStream`, whose parts are read as the chunks that
 * `toUIMessageStream` makes of them. The two open alike, so one format has to take both.
 */
export const aiSdkWithFullStream: Format = {
  name: aiSdk.name,
  recognizes: (event) =>
    aiSdk.recognizes(event) || (OPENING_TYPE.test(textOf(event.type)) && 'toolCallId' in event),
  open(output, answer) {
    const reader = aiSdk.open(output, answer);
    return {
      read(part, json) {
        if (part.type === 'text-delta' && 'delta' in part) return reader.read(part, json);
        if (part.type === 'finish-step') output.spent(part.usage);
        if (UNSEEN_TYPE.test(textOf(part.type))) return;
        const chunk = chunkOf(part);
        reader.read(chunk ?? part, chunk ? JSON.stringify(checkDepth(chunk)) : json);
      },
      finish: (by) => reader.finish?.(by),
    };
  },
};

/** Undefined for what is a chunk already. */
function chunkOf(part: Fields): Fields | undefined {
  const { type, id, providerMetadata } = part;
  const { toolCallId, toolName, providerExecuted, dynamic, title, toolMetadata } = part;
  const shared = (): Fields => filled({ providerExecuted, providerMetadata, toolMetadata, dynamic });
  switch (type) {
    case 'text-delta':
    case 'reasoning-delta':
      if ('delta' in part) return undefined;
      if ('text' in part) return { type, id, delta: part.text, ...filled({ providerMetadata }) };
      throw unread('The body is from a version of the AI SDK before 5');
    case 'start-step':
    case 'finish-step':
      return Object.keys(part).length > 1 ? { type } : undefined;
    case 'finish':
      return 'totalUsage' in part ? { type, finishReason: part.finishReason } : undefined;
    case 'source': {
      const { sourceType, url, mediaType, filename } = part;
      const fields = filled({ url, title, mediaType, filename, providerMetadata });
      return { type: `source-${textOf(sourceType)}`, sourceId: id, ...fields };
    }
    case 'file':
    case 'reasoning-file': {
      if (!part.file) return undefined;
      const { mediaType, base64, base64Data, uint8ArrayData } = fieldsOf(part.file);
      const url = `data:${textOf(mediaType)};base64,${textOf(base64 ?? base64Data) || base64Of(uint8ArrayData)}`;
      return { type, mediaType, url, ...filled({ providerMetadata }) };
    }
    case 'tool-input-start': {
      const fields = { ...shared(), ...filled({ title, inputEncoding: part.inputEncoding }) };
      return toolCallId ? undefined : { type, toolCallId: id, toolName, ...fields };
    }
    case 'tool-input-delta':
      return toolCallId ? undefined : { type, toolCallId: id, inputTextDelta: part.delta };
    case 'tool-call': {
      const call = { toolCallId, toolName, input: part.input, ...shared(), ...filled({ title }) };
      if (!part.invalid) return { type: 'tool-input-available', ...call };
      return { type: 'tool-input-error', ...call, errorText: errorTextOf(part.error) };
    }
    case 'tool-result': {
      const fields = { ...shared(), ...filled({ preliminary: part.preliminary }) };
      return { type: 'tool-output-available', toolCallId, output: part.output ?? null, ...fields };
    }
    case 'tool-error':
      return { type: 'tool-output-error', toolCallId, errorText: errorTextOf(part.error), ...shared() };
    case 'tool-output-denied':
      return toolName ? { type, toolCallId } : undefined;
    case 'tool-approval-request':
    case 'tool-approval-response': {
      const { toolCall, ...fields } = part;
      if (!toolCall) return undefined;
      return type === 'tool-approval-request'
        ? { ...fields, toolCallId: fieldsOf(toolCall).toolCallId }
        : fields;
    }
    case 'steering-message': {
      if (!part.message) return undefined;
      const { content } = fieldsOf(part.message);
      return { type, id, parts: typeof content === 'string' ? [{ type: 'text', text: content }] : content };
    }
  }
  return undefined;
}

function errorTextOf(error: unknown): string {
  return textOf(error) || textOf(fieldsOf(error).message) || JSON.stringify(checkDepth(error) ?? 'failed');
}

/** Our SDK writes bytes in base64. A plain JSON.stringify writes them as an object of numbers. */
function base64Of(bytes: unknown): string {
  const { data = Object.values(fieldsOf(bytes)) } = fieldsOf(bytes);
  return (
    textOf(bytes) ||
    Buffer.from(
      Array.isArray(data) ? data.map((byte) => (typeof byte === 'number' ? byte : 0)) : [],
    ).toString('base64')
  );
}
