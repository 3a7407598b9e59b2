import type { StreamOutcome, Untyped } from './protocol.ts';
import type { Rest } from './rest.ts';
import { onAbort } from './timing.ts';
import { topicPath } from './topic.ts';

/** A provider's HTTP response, or a stream of its bytes, of its SDK's events, or of plain text. */
export type PipeSource = Response | ReadableStream<unknown> | AsyncIterable<unknown>;

export interface PipeOptions {
  /** Generated when absent. Piping to an id again replaces the earlier attempt. */
  id?: string;
  /** Detected when absent. */
  format?: 'openai' | 'openai-responses' | 'anthropic' | 'ai-sdk' | 'ndjson' | 'text';
  metadata?: Record<string, unknown>;
  /** Cancel once the topic has had no subscriber for this long. */
  cancelUnwatchedSeconds?: number;
  signal?: AbortSignal;
}

export interface PipeResult extends StreamOutcome {
  reason?: string;
  code?: string;
  message?: string;
}

interface Provider {
  next(): Promise<{ done?: boolean; value?: Untyped }>;
  close(): Promise<unknown>;
}

const FIRST_CHUNK_WAIT_MS = 50;
const line = (type: string, data: object) => JSON.stringify({ type, data }) + '\n';

function openProvider(source: Untyped): Provider {
  const stream = source.body?.getReader ? source.body : source;
  if (stream.getReader) {
    const reader = stream.getReader();
    return { next: () => reader.read(), close: () => reader.cancel() };
  }
  const iterator = stream[Symbol.asyncIterator]();
  return {
    next: () => iterator.next(),
    // `return` waits behind a pending `next`, so a silent provider has to be stopped by its own means.
    close: async () => (stream.controller?.abort(), stream.destroy?.(), iterator.return?.()),
  };
}

/** Puts what a provider's SDK has parsed back in a form that the server reads. */
async function* encode(provider: Provider, format?: string): AsyncGenerator<string | Uint8Array> {
  let ending = '';
  for (let item; !(item = await provider.next()).done;) {
    const { value } = item;
    if (ArrayBuffer.isView(value) || (typeof value === 'string' && format))
      yield value as string | Uint8Array;
    else if (typeof value === 'string') {
      // Wrapped, so that text which looks like JSON or SSE is not taken for it.
      yield line('token', { content: value });
      ending = line('message.complete', {});
    } else if (format === 'ndjson') yield line(value.type, value.data);
    else {
      yield `data: ${JSON.stringify(value)}\n\n`;
      if (value.choices) ending = 'data: [DONE]\n\n';
    }
  }
  yield ending;
}

/** Readers are owed an ending even when the provider refuses the call. */
async function refusal(response: Response): Promise<PipeSource> {
  const { error }: Untyped = (await response.json().catch(() => {})) ?? {};
  const code = String(error?.code ?? error?.type ?? 'provider_error');
  const message = error?.message ?? `The provider answered ${response.status}`;
  return new Response(line('stream.error', { code, message }));
}

export async function pipe(
  rest: Rest,
  topic: string,
  source: PipeSource,
  options: PipeOptions,
): Promise<PipeResult> {
  const refused = 'ok' in source && !source.ok;
  const format = refused ? 'ndjson' : options.format;
  const provider = openProvider(refused ? await refusal(source) : source);
  const chunks = encode(provider, format);
  const stop = new AbortController();
  const release = onAbort(options.signal, () => stop.abort(options.signal!.reason));
  const encoder = new TextEncoder();
  let primer: ReturnType<typeof setTimeout> | undefined;
  const body = new ReadableStream({
    start(controller) {
      // fetch holds the headers back until there is a body. A byte-order mark opens the stream, so that it can be
      // cancelled before the provider has said anything.
      primer = setTimeout(() => controller.enqueue(encoder.encode('\ufeff')), FIRST_CHUNK_WAIT_MS);
    },
    async pull(controller) {
      const { done, value } = await chunks
        .next()
        .catch((error) => (stop.abort(error), { done: true, value: '' }));
      clearTimeout(primer);
      if (stop.signal.aborted) return;
      if (done) controller.close();
      else controller.enqueue(typeof value === 'string' ? encoder.encode(value) : value);
    },
    cancel: () => clearTimeout(primer),
  });
  try {
    // A body cannot be sent twice, so a token that may have expired is replaced beforehand.
    rest.credentials.expire();
    const { id, metadata, cancelUnwatchedSeconds } = options;
    const query = {
      id,
      format,
      metadata: JSON.stringify(metadata),
      cancel_unwatched: cancelUnwatchedSeconds,
    };
    const init = { method: 'POST', body, duplex: 'half', redirect: 'error', signal: stop.signal } as const;
    const response = await rest.open(`${topicPath(topic)}/streams`, init, query);
    return (await response.json()) as PipeResult;
  } catch (error) {
    throw stop.signal.reason ?? error;
  } finally {
    clearTimeout(primer);
    release();
    stop.abort();
    provider.close().catch(() => {});
  }
}
