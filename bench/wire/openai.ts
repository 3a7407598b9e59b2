import { BLANK_STAMP, type Template } from './stamp.ts';

/** OpenAI pads each chunk with up to a dozen random characters, so that its length does not give the token away. */
const PADDING = 'Qup1BsQ3yhjo';
export const PADDINGS = PADDING.length;
const ID_END = 'data: {"id":"chatcmpl-'.length + 29;

function event(answer: number, delta: object, finishReason: string | null, paddingLength: number): string {
  const chunk = {
    id: `chatcmpl-${String(answer).padStart(29, '0')}`,
    object: 'chat.completion.chunk',
    created: 1770933892,
    model: 'gpt-4.1-nano-2025-04-14',
    service_tier: 'default',
    system_fingerprint: 'fp_0123456789',
    choices: [{ index: 0, delta, logprobs: null, finish_reason: finishReason }],
    usage: null,
    obfuscation: PADDING.slice(0, paddingLength),
  };
  return `data: ${JSON.stringify(chunk)}\n\n`;
}

export function openingEvent(answer: number): string {
  return event(answer, { role: 'assistant', content: '', refusal: null }, null, 8);
}

/** A chunk whose token is a blank stamp. */
export function tokenEvent(answer: number, paddingLength: number): string {
  return event(answer, { content: BLANK_STAMP }, null, paddingLength);
}

export function endingEvents(answer: number): string {
  return `${event(answer, {}, 'stop', 4)}data: [DONE]\n\n`;
}

export function tokenTemplate(answer: number, paddingLength: number): Template {
  const bytes = Buffer.from(tokenEvent(answer, paddingLength));
  return { bytes, stampIndex: bytes.indexOf(BLANK_STAMP) };
}

/** Makes the chunk at `start`, which is one of answer 0, another answer's. */
export function writeAnswerId(bytes: Buffer, start: number, answer: number): void {
  for (let index = start + ID_END - 1; answer > 0; index--, answer = (answer / 10) | 0)
    bytes[index]! += answer % 10;
}
