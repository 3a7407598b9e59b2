import { createHmac, timingSafeEqual } from 'node:crypto';
import type { IncomingMessage, ServerResponse } from 'node:http';
import { pipeline } from 'node:stream/promises';
import type { App } from './app.ts';
import { HttpError, readBody } from './http.ts';
import { runJob } from './job.ts';
import { textOf } from './model.ts';

/** What Ringcast posts to `AGENT_URL`. */
export interface Run {
  run_id: string;
  kind: 'run' | 'execution' | 'chat' | 'space' | 'job';
  topic: string;
  input: unknown;
  context?: { job?: string };
}

const MAX_CLOCK_SKEW_SECONDS = 300;

/** Answers a run. Ringcast relays the body to the run's topic, and closes the request on a cancel. */
export async function serveRun(
  { ringcast, model, agentSecret }: App,
  request: IncomingMessage,
  response: ServerResponse,
): Promise<void> {
  const body = await readBody(request);
  checkSignature(request, body, agentSecret);
  const run: Run = JSON.parse(body);
  const stop = new AbortController();
  const askModel = async () => {
    const answer = await model.answer([{ role: 'user', content: promptOf(run.input) }], stop.signal);
    if (answer.ok) return answer;
    await answer.body?.cancel();
    throw new HttpError(502, 'provider_error', `The model answered ${answer.status}`);
  };

  if (run.kind === 'job') {
    response.writeHead(202).end();
    return runJob(ringcast, run, askModel, stop);
  }
  response.once('close', () => stop.abort());
  const answer = await askModel();
  const inSpace = run.kind === 'space';
  response.writeHead(200, { 'content-type': inSpace ? 'application/x-ndjson' : 'text/event-stream' });
  await pipeline(inSpace ? asSendMessageCall(answer) : answer.body!, response);
}

function checkSignature({ headers }: IncomingMessage, body: string, secret: string): void {
  const { 'webhook-id': id, 'webhook-timestamp': timestamp, 'webhook-signature': signature } = headers;
  const expected = Buffer.from(
    `v1,${createHmac('sha256', secret).update(`${id}.${timestamp}.${body}`).digest('base64')}`,
  );
  const given = Buffer.from(String(signature));
  const fresh = Math.abs(Date.now() / 1000 - Number(timestamp)) <= MAX_CLOCK_SKEW_SECONDS;
  if (!fresh || given.length !== expected.length || !timingSafeEqual(given, expected))
    throw new HttpError(401, 'invalid_signature', 'The signature is wrong or too old');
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
