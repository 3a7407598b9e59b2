/** A model's answer, as text and as the OpenAI events that carry it. */
export interface Answer {
  readonly text: string;
  readonly textBytes: number;
  /** One event per token, without the ending. */
  readonly events: Buffer;
}

export const ENDING = 'data: [DONE]\n\n';

/** Short tokens are the hard case, as each has its overhead. These average four bytes, like English. */
const TOKENS = [' The', ' stre', 'am', ' goes', ' on', ',', ' token', ' after', ' token', '.\n'];

export function answerOf(tokenCount: number): Answer {
  const tokens = Array.from({ length: tokenCount }, (_, index) => TOKENS[index % TOKENS.length]!);
  const eventOf = (content: string) =>
    `data: ${JSON.stringify({ id: 'chatcmpl-1', object: 'chat.completion.chunk', choices: [{ index: 0, delta: { content }, finish_reason: null }] })}\n\n`;
  const text = tokens.join('');
  return { text, textBytes: Buffer.byteLength(text), events: Buffer.from(tokens.map(eventOf).join('')) };
}
