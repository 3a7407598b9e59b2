/** Provider bodies, written from the providers' type definitions. */

export const DONE = 'data: [DONE]\n\n';

export function sse(...events: object[]): string {
  return events.map((event) => `data: ${JSON.stringify(event)}\n\n`).join('');
}

export function namedSse(...events: { type: string; [field: string]: unknown }[]): string {
  return events.map((event) => `event: ${event.type}\n${sse(event)}`).join('');
}

export function lines(...events: object[]): string {
  return events.map((event) => `${JSON.stringify(event)}\n`).join('');
}

export function chatChunk(delta: object, finishReason: string | null = null, index = 0): object {
  return {
    id: 'chatcmpl-1',
    object: 'chat.completion.chunk',
    choices: [{ index, delta, finish_reason: finishReason }],
  };
}

export function chatTokens(...tokens: string[]): string {
  return sse(...tokens.map((content) => chatChunk({ content })));
}

export const CHAT_ENDING = sse(chatChunk({}, 'stop')) + DONE;
