import { RingcastError, wrapError } from '../error.ts';
import type { Frame, StreamStatus } from '../protocol.ts';
import type { PubSub } from '../pubsub.ts';
import { onAbort, pause } from '../timing.ts';
import { pathSegment, topicPath } from '../topic.ts';
import { restarted, ShownEvents } from './shown-events.ts';

/** One of the server's routes that serve a stream in a framework's own events. */
export interface Framework {
  route: 'ai-sdk' | 'ag-ui';
  /** For an event that reports an error, a text that starts with its code. */
  errorOf(event: Frame): string | undefined;
  isLast(event: Frame): boolean;
}

export interface StreamAddress {
  topic: string;
  id: string;
}

const FIRST_RETRY_MS = 25;
const LONGEST_RETRY_MS = 1000;

/**
 * Yields a stream's events once each, from its start to its ending, across any number of broken responses. It
 * waits for a stream that has not opened yet, or that its producer is rebuilding on a restarted host. It returns
 * only after the ending: all else throws, so that a part of an answer is never taken for the whole.
 */
export async function* streamEvents(
  client: PubSub,
  framework: Framework,
  stream: StreamAddress,
  signal: AbortSignal,
): AsyncGenerator<Frame, void> {
  const path = `/v1/${framework.route}/${pathSegment(stream.topic)}/stream`;
  const request = { query: { id: stream.id }, signal, topics: [stream.topic], raw: true };
  const { heartbeatMs, timeoutMs } = client.timing;
  const shown = new ShownEvents();
  for (let waitedMs = 0; ;) {
    const response = await client.request<Response>('GET', path, request);
    let failure =
      response.status === 204
        ? new RingcastError('not_found', `${stream.topic} has no stream ${stream.id}`)
        : new RingcastError('connection_lost', 'The answer broke off');
    shown.rewind();
    for await (const event of eventsOf(response, 2 * heartbeatMs, signal)) {
      const error = framework.errorOf(event);
      if (error?.startsWith('stream_reset')) throw restarted();
      // The routes report in the same way that a stream has failed, and that only this response has.
      if (error !== undefined && (await statusOf(client, stream, signal)) !== 'failed') {
        failure = wrapError(error, 'unavailable');
        break;
      }
      const isLast = framework.isLast(event);
      if (isLast && error === undefined) shown.checkReplayed();
      const fresh = shown.take(event);
      if (fresh) {
        waitedMs = 0;
        yield fresh;
      }
      if (isLast) return;
    }
    signal.throwIfAborted();
    if (waitedMs >= timeoutMs) throw failure;
    const delayMs = Math.min(LONGEST_RETRY_MS, FIRST_RETRY_MS + waitedMs);
    waitedMs += delayMs;
    await pause(delayMs, signal);
  }
}

/** Resolves to nothing where the server does not know the stream. */
export async function statusOf(
  client: PubSub,
  { topic, id }: StreamAddress,
  signal?: AbortSignal,
): Promise<StreamStatus | undefined> {
  try {
    return (await client.request('GET', `${topicPath(topic)}/streams/${pathSegment(id)}`, { signal })).status;
  } catch (error) {
    if ((error as RingcastError).code !== 'not_found') throw error;
  }
}

/** A response's events until it ends, breaks or falls silent. The server writes each one on one line. */
async function* eventsOf(response: Response, silenceMs: number, signal: AbortSignal): AsyncGenerator<Frame> {
  if (!response.body) return;
  const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
  const hangUp = () => void reader.cancel().catch(() => {});
  const release = onAbort(signal, hangUp);
  try {
    for (let unfinished = ''; ;) {
      const silence = setTimeout(hangUp, silenceMs);
      const chunk = await reader.read().catch(() => {});
      clearTimeout(silence);
      if (!chunk || chunk.done) return;
      const lines = chunk.value.split(/[\r\n]/);
      lines[0] = unfinished + lines[0];
      unfinished = lines.pop()!;
      for (const line of lines) {
        if (signal.aborted) return;
        if (!line.startsWith('data:')) continue;
        const data = line.slice(5).trim();
        yield data === '[DONE]' ? { type: data } : JSON.parse(data);
      }
    }
  } finally {
    release();
    hangUp();
  }
}
