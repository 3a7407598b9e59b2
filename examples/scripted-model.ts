import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import type { AddressInfo } from 'node:net';
import { serve } from '@hono/node-server';
import { Hono } from 'hono';
import { streamSSE } from 'hono/streaming';

interface Prompt {
  messages: { role: string; content: string; tool_call_id?: string }[];
  tools?: unknown[];
}

const WORD_INTERVAL_MS = 50;
const SUMMARY = `## Returns

You can send anything back within **30 days**, and the label is free.

| Paid with | Money back in |
| --- | --- |
| Card | 3 to 5 days |
| Gift card | A few minutes |

I am a script, not a model, but I reach you as a model would. While I write, you can:

- **reload** this page, or open it in a second tab
- press **Stop** in either tab
- ask me to \`refund order 1042\`, which needs your approval`;

function script({ messages, tools }: Prompt): { text: string; call?: { name: string; input: object } } {
  const { role, content, tool_call_id: callId } = messages.at(-1)!;
  if (!tools || callId?.startsWith('search')) return { text: SUMMARY };
  if (role === 'tool')
    return {
      text: /"refunded"/.test(content) ? 'Done. The money is on its way.' : 'I have left it as it is.',
    };
  const order = /refund\D*(\d+)/i.exec(content)?.[1];
  if (order)
    return { text: 'I can do that, if you agree.', call: { name: 'refund_order', input: { order } } };
  return { text: 'Let me look that up.', call: { name: 'search_help', input: { query: 'returns' } } };
}

/** Stands in for a provider, so that the examples need no key. Resolves to its OpenAI-compatible base URL. */
export async function startScriptedModel(): Promise<string> {
  const app = new Hono().post('/v1/chat/completions', async (c) => {
    const { text, call } = script(await c.req.json());
    const head = { id: randomUUID(), object: 'chat.completion.chunk', created: 0, model: 'scripted' };
    return streamSSE(c, async (stream) => {
      const send = (delta: object, finish_reason?: string) =>
        stream.writeSSE({ data: JSON.stringify({ ...head, choices: [{ index: 0, delta, finish_reason }] }) });
      await send({ role: 'assistant' });
      for (const content of text.match(/\s*\S+/g)!) {
        if (stream.aborted) return;
        await send({ content });
        await stream.sleep(WORD_INTERVAL_MS);
      }
      if (call) {
        const tool = { name: call.name, arguments: JSON.stringify(call.input) };
        await send({
          tool_calls: [{ index: 0, id: `${call.name}-${head.id}`, type: 'function', function: tool }],
        });
      }
      await send({}, call ? 'tool_calls' : 'stop');
      await stream.writeSSE({ data: '[DONE]' });
    });
  });
  const server = serve({ fetch: app.fetch, hostname: '127.0.0.1', port: 0, overrideGlobalObjects: false });
  await once(server, 'listening');
  return `http://127.0.0.1:${(server.address() as AddressInfo).port}/v1`;
}
