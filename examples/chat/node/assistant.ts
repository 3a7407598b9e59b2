import { createOpenAICompatible } from '@ai-sdk/openai-compatible';
import {
  convertToModelMessages,
  createUIMessageStream,
  isStepCount,
  streamText,
  tool,
  toUIMessageStream,
  type UIMessage,
  type UIMessageStreamWriter,
} from 'ai';
import { z } from 'zod';
import { refundOrder, searchHelp } from './store.ts';

const { OPENAI_BASE_URL, OPENAI_MODEL, OPENAI_API_KEY } = process.env;
const provider = createOpenAICompatible({ name: 'model', baseURL: OPENAI_BASE_URL!, apiKey: OPENAI_API_KEY });

function toolsFor(user: string, writer: UIMessageStreamWriter) {
  return {
    search_help: tool({
      description: "Search the shop's help pages",
      inputSchema: z.object({ query: z.string() }),
      execute({ query }) {
        const pages = searchHelp(query);
        for (const { url, title } of pages) writer.write({ type: 'source-url', sourceId: url, url, title });
        return pages;
      },
    }),
    refund_order: tool({
      description: 'Refund an order',
      inputSchema: z.object({ order: z.string() }),
      execute: ({ order }) => refundOrder(user, order),
    }),
  };
}

/** Nothing here knows of Ringcast: it is the AI SDK's usual UI message stream. */
export function answer(user: string, messages: UIMessage[], signal: AbortSignal) {
  return createUIMessageStream({
    async execute({ writer }) {
      const { stream } = streamText({
        model: provider(OPENAI_MODEL!),
        instructions: 'You help the customers of a shop. Search its help pages before you answer.',
        messages: await convertToModelMessages(messages, { ignoreIncompleteToolCalls: true }),
        tools: toolsFor(user, writer),
        toolApproval: { refund_order: 'user-approval' },
        stopWhen: isStepCount(5),
        abortSignal: signal,
      });
      writer.merge(toUIMessageStream({ stream, onError: () => 'The model could not answer' }));
    },
  });
}
