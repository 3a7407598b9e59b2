import type { Untyped } from '../protocol.ts';
import { providerError } from './provider-error.ts';

/** Puts what a provider's SDK has parsed back in a form that the server reads. */
export function encode(item: Untyped, format?: string): Uint8Array | string {
  if (item instanceof Uint8Array) return item;
  // Wrapped, so that text which looks like JSON or SSE is not taken for it.
  if (typeof item === 'string') return format ? item : encode({ type: 'token', data: { content: item } });
  if (typeof item !== 'object' || !item)
    throw new TypeError(`A piped source gave ${String(item)}: expected bytes, text or an event`);
  if (ArrayBuffer.isView(item)) return new Uint8Array(item.buffer, item.byteOffset, item.byteLength);
  if (item instanceof ArrayBuffer) return new Uint8Array(item);
  // A replacer makes JSON.stringify several times slower, and a delta has nothing for it to do.
  const isPlain = item.choices || item.type?.endsWith?.('delta');
  const json = isPlain ? JSON.stringify(item) : JSON.stringify(withoutEcho(item), asJson);
  return format === 'ndjson' ? `${json}\n` : `data: ${json}\n\n`;
}

/** These hold the whole prompt or the HTTP headers, which the server would only drop. */
function withoutEcho(event: Untyped): object {
  if (event.type === 'start-step' || event.type === 'finish-step')
    return { ...event, request: undefined, response: undefined };
  return event.sdkHttpResponse ? { ...event, sdkHttpResponse: undefined } : event;
}

function asJson(this: Untyped, key: string, value: unknown): unknown {
  // `value` is what toJSON made of it, which for a Buffer is a list of numbers.
  const original = this[key];
  if (original instanceof Uint8Array) return base64(original);
  if (original instanceof Error) return providerError(original) ?? { message: original.message };
  return value;
}

function base64(bytes: Uint8Array): string {
  let binary = '';
  for (let at = 0; at < bytes.length; at += 8192)
    binary += String.fromCharCode(...bytes.subarray(at, at + 8192));
  return btoa(binary);
}
