import { EventSourceParserStream } from 'eventsource-parser/stream';

export interface Turn {
  role: 'user' | 'assistant';
  content: string;
}

export interface Model {
  readonly name: string;
  readonly scripted: boolean;
  /** A streaming chat completion, or an error response, in OpenAI's format. */
  answer(messages: Turn[], signal?: AbortSignal): Promise<Response>;
}

export function openAiModel(baseUrl: string, name: string, apiKey: string | undefined): Model {
  return {
    name,
    scripted: false,
    answer: (messages, signal) =>
      fetch(`${baseUrl.replace(/\/+$/, '')}/chat/completions`, {
        method: 'POST',
        headers: { 'content-type': 'application/json', ...(apiKey && { authorization: `Bearer ${apiKey}` }) },
        body: JSON.stringify({ model: name, messages, stream: true }),
        signal,
      }).catch(() => {
        const error = {
          code: 'provider_unreachable',
          message: 'The model at OPENAI_BASE_URL cannot be reached',
        };
        return Response.json({ error }, { status: 502 });
      }),
  };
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
