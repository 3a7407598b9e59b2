import { Readable } from 'node:stream';
import type { PubSub } from '@ringcast/client';
import { Hono } from 'hono';
import { bodyLimit } from 'hono/body-limit';
import { Webhook } from 'standardwebhooks';
import { runJob } from './job.ts';
import { askModel, textOf } from './model.ts';

/** What Ringcast posts to `AGENT_URL`. */
interface Run {
  run_id: string;
  kind: 'run' | 'execution' | 'chat' | 'space' | 'job';
  topic: string;
  input: unknown;
  context?: { job?: string };
}

/** Answers runs. Ringcast relays the body to the run's topic, and closes the request on a cancel. */
export function agentBackend(ringcast: PubSub, secret: string): Hono {
  const webhook = new Webhook(secret, secret.startsWith('whsec_') ? {} : { format: 'raw' });
  const app = new Hono();
  app.onError((error, c) => c.json({ code: 'provider_error', message: error.message }, 502));
  return app.post('/agent', bodyLimit({ maxSize: 1024 * 1024 }), async (c) => {
    let run: Run;
    try {
      run = webhook.verify(await c.req.text(), c.req.header()) as Run;
    } catch {
      return c.json({ code: 'invalid_signature', message: 'The signature is wrong or too old' }, 401);
    }
    const prompt = promptOf(run.input);
    if (run.kind === 'job') {
      runJob(ringcast, { id: run.run_id, topic: run.topic, kind: run.context?.job, prompt }).catch(
        console.error,
      );
      return c.body(null, 202);
    }
    const answer = await askModel(prompt, c.req.raw.signal);
    if (run.kind !== 'space') return c.body(answer.body!, 200, { 'content-type': 'text/event-stream' });
    const lines = Readable.toWeb(
      Readable.from(asSendMessageCall(answer), { objectMode: false }),
    ) as ReadableStream;
    return c.body(lines, 200, { 'content-type': 'application/x-ndjson' });
  });
}

function promptOf(input: unknown): string {
  const { prompt, text } = Object(input);
  return [input, prompt, text].find((value) => typeof value === 'string') ?? JSON.stringify(input ?? null);
}

/** A space shows only what an agent says through its `send_message` tool, so the answer becomes that call. */
async function* asSendMessageCall(answer: Response): AsyncGenerator<string> {
  const line = (type: string, data: object) =>
    `${JSON.stringify({ type, data: { call_id: 'call_1', ...data } })}\n`;
  let text = '';
  yield line('tool.start', { name: 'send_message' });
  yield line('tool.input', { content: '{"text":"' });
  for await (const piece of textOf(answer)) {
    text += piece;
    yield line('tool.input', { content: JSON.stringify(piece).slice(1, -1) });
  }
  yield line('tool.input', { content: '"}' });
  yield line('tool.call', { name: 'send_message', arguments: { text } });
}
