import type { Message } from '../../core/message.ts';

const COMMA = Buffer.from(',');

/** Adds a list of envelopes, as the bytes they are, to the JSON text of an object that has other members. */
export function withEnvelopes(json: string, name: string, messages: readonly Message[]): Buffer {
  const items = messages.flatMap(({ bytes }) => [COMMA, bytes]).slice(1);
  return Buffer.concat([Buffer.from(`${json.slice(0, -1)},"${name}":[`), ...items, Buffer.from(']}')]);
}
