import { openSource } from './pipe/source.ts';
import type { StreamOutcome } from './protocol.ts';
import type { Rest } from './rest.ts';
import { onAbort } from './timing.ts';
import { topicPath } from './topic.ts';

/** A provider's HTTP response; what its SDK returned; a stream of bytes, events or text; or a whole text. */
export type PipeSource = Response | ReadableStream<unknown> | AsyncIterable<unknown> | object | string;

export interface PipeOptions {
  /** Generated when absent. Piping to an id again replaces the earlier attempt. */
  id?: string;
  /** Detected when absent. */
  format?:
    | 'openai'
    | 'openai-responses'
    | 'anthropic'
    | 'gemini'
    | 'bedrock'
    | 'ollama'
    | 'ai-sdk'
    | 'ai-sdk-full'
    | 'ag-ui'
    | 'ndjson'
    | 'text';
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

const FIRST_CHUNK_WAIT_MS = 50;

export async function pipe(
  rest: Rest,
  topic: string,
  source: PipeSource,
  options: PipeOptions,
): Promise<PipeResult> {
  const provider = openSource(source, options.format);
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
      const value = await provider.read().catch((error) => void stop.abort(error));
      clearTimeout(primer);
      if (stop.signal.aborted) return;
      if (value === undefined) controller.close();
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
      format: provider.format,
      status: provider.status,
      content_type: provider.contentType,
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
    provider.close();
  }
}
