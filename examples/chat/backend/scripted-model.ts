import { setTimeout as sleep } from 'node:timers/promises';
import type { Model } from './model.ts';

const WORD_INTERVAL_MS = 70;
const MAX_QUOTE_LENGTH = 200;

export function scriptedAnswer(question: string): string {
  return `You wrote: “${question.slice(0, MAX_QUOTE_LENGTH)}”

I am a script, not a model, so I say the same to everything. But I reach you the way a model would: the backend pipes my response into Ringcast, and this page reads it from there.

Reload now, or open this address in a second tab, and the answer is whole and goes on. Press Stop, and the backend hangs up on me.`;
}

async function* chunksOf(text: string): AsyncGenerator<string> {
  const chunk = (choice: object) =>
    `data: ${JSON.stringify({ object: 'chat.completion.chunk', choices: [{ index: 0, ...choice }] })}\n\n`;
  for (const content of text.match(/\s*\S+/g)!) {
    yield chunk({ delta: { content } });
    await sleep(WORD_INTERVAL_MS);
  }
  yield chunk({ delta: {}, finish_reason: 'stop' });
  yield 'data: [DONE]\n\n';
}

/** Stands in for a model, in the same wire format. */
export const scriptedModel: Model = {
  name: 'Scripted model',
  scripted: true,
  async answer(messages, signal) {
    const chunks = ReadableStream.from(chunksOf(scriptedAnswer(messages.at(-1)!.content)));
    return new Response(chunks.pipeThrough(new TextEncoderStream(), { signal }), {
      headers: { 'content-type': 'text/event-stream' },
    });
  },
};
