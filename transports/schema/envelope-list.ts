import type { Message } from '../../core/message.ts';

const COMMA = Buffer.from(',');

/** Adds a list of envelopes, as the bytes they are, to the JSON text of an object that has other members. */
export function withEnvelopes(json: string, name: string, messages: readonly Message[]): Buffer {
  if (messages.length === 0) return Buffer.from(`${json.slice(0, -1)},"${name}":[]}`);
  const items = messages.flatMap(({ bytes }) => [COMMA, bytes]).slice(1);
  return Buffer.concat([Buffer.from(`${json.slice(0, -1)},"${name}":[`), ...items, Buffer.from(']}')]);
}

/** Splits messages into runs of about `pageBytes`. There is always one, and a larger message stands alone. */
export function pagesOf(messages: readonly Message[], pageBytes: number): Message[][] {
  const pages: Message[][] = [[]];
  let sizeBytes = 0;
  for (const message of messages) {
    if (sizeBytes > 0 && sizeBytes + message.bytes.length > pageBytes) {
      pages.push([]);
      sizeBytes = 0;
    }
    pages.at(-1)!.push(message);
    sizeBytes += message.bytes.length;
  }
  return pages;
}
