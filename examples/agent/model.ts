import { EventSourceParserStream } from 'eventsource-parser/stream';

/** A streaming chat completion in OpenAI's format. */
export async function askModel(prompt: string, signal: AbortSignal): Promise<Response> {
  const { OPENAI_BASE_URL: baseUrl, OPENAI_MODEL: model, OPENAI_API_KEY: apiKey } = process.env;
  const answer = await fetch(`${baseUrl!.replace(/\/+$/, '')}/chat/completions`, {
    method: 'POST',
    headers: { 'content-type': 'application/json', ...(apiKey && { authorization: `Bearer ${apiKey}` }) },
    body: JSON.stringify({ model, messages: [{ role: 'user', content: prompt }], stream: true }),
    signal,
  }).catch((cause) => {
    throw new Error('The model at OPENAI_BASE_URL cannot be reached', { cause });
  });
  if (answer.ok) return answer;
  await answer.body?.cancel();
  throw new Error(`The model answered ${answer.status}`);
}

/** An answer's text, piece by piece. A backend that only relays the answer need not parse it. */
export async function* textOf(answer: Response): AsyncGenerator<string> {
  const events = answer.body!.pipeThrough(new TextDecoderStream()).pipeThrough(new EventSourceParserStream());
  for await (const { data } of events) {
    if (data === '[DONE]') return;
    const { choices, error } = JSON.parse(data);
    if (error) throw new Error(error.message);
    if (choices?.[0]?.delta?.content) yield choices[0].delta.content;
  }
}
