import { once } from 'node:events';
import { createServer, type ServerResponse } from 'node:http';
import type { AddressInfo } from 'node:net';
import { Inbox } from '../../support/inbox.ts';

export const words = (count: number, first = 0) =>
  Array.from({ length: count }, (_, index) => `${first + index}${index % 7 ? ' ' : 'é😀\n'}`);

export function chunk(delta: object, finishReason: string | null = null): string {
  const choices = [{ index: 0, delta, logprobs: null, finish_reason: finishReason }];
  const head = {
    id: 'chatcmpl-D8Z5oo6uDh67AD85p73ksdT1KxhE0',
    object: 'chat.completion.chunk',
    created: 1770933892,
  };
  const model = {
    model: 'gpt-4.1-nano-2025-04-14',
    service_tier: 'default',
    system_fingerprint: 'fp_de604bd877',
  };
  const obfuscation = Math.random().toString(36).slice(2);
  return `data: ${JSON.stringify({ ...head, ...model, choices, usage: null, obfuscation })}\n\n`;
}

export const tokens = (texts: string[]) => texts.map((content) => chunk({ content })).join('');
export const ENDING = `${chunk({}, 'stop')}data: [DONE]\n\n`;

/** A model whose answers a test writes, each at the path that was asked for. */
export async function startProvider() {
  const calls = new Inbox<{ name: string; response: ServerResponse }>();
  const server = createServer((request, response) => {
    response.setHeader('content-type', 'text/event-stream');
    calls.push({ name: request.url!.slice(1), response });
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  return {
    urlOf: (name: string) => `http://127.0.0.1:${(server.address() as AddressInfo).port}/${name}`,
    call: async (name: string) =>
      (await calls.take((call) => call.name === name, `the call ${name}`)).response,
    close: () => (server.closeAllConnections(), server.close()),
  };
}
