import type { Stream, StreamStatus } from '@ringcast/client';
import { useCallback } from 'react';
import { useRingcast } from './provider.ts';
import { useLatest } from './use-latest.ts';
import { useWatch, type WatchOptions, type WatchStatus } from './use-watch.ts';

export interface StreamsResult extends WatchStatus {
  streams: Stream[];
}

export interface StreamResult extends Omit<Stream, 'id' | 'topic' | 'status'> {
  id?: string;
  /** `idle` until there is a stream. `failed` also while the topic cannot be read, and `error` says why. */
  status: StreamStatus | 'idle';
  ready: boolean;
  /** Cancels the stream for everyone. */
  stop(): Promise<void>;
}

const NO_STREAMS: Stream[] = [];
const IDLE = { status: 'idle' as const, text: '', reasoning: '', content: '', parts: [], toolCalls: [] };

function withStream(streams: Stream[], stream: Stream, limit: number): Stream[] {
  const index = streams.findIndex(({ id, topic }) => id === stream.id && topic === stream.topic);
  return index < 0
    ? [...streams, stream].slice(-limit)
    : streams.map((other, at) => (at === index ? stream : other));
}

/** A topic's answers in the order they began: those open now or begun later, and with `since`, earlier ones. */
export function useStreams(
  topic: string | null | undefined,
  options: WatchOptions & { limit?: number } = {},
): StreamsResult {
  const limit = useLatest(Math.max(1, options.limit ?? 100));
  const [streams, status] = useWatch(topic, options, NO_STREAMS, (update) => ({
    onStream: (stream) => update((earlier) => withStream(earlier, stream, limit.current)),
  }));
  return { streams, ...status };
}

/** The answer with this `id`, even if it has ended; without one, the topic's newest. */
export function useStream(
  topic: string | null | undefined,
  { id, ...options }: Omit<WatchOptions, 'filter'> & { id?: string } = {},
): StreamResult {
  const client = useRingcast();
  const selection = id === undefined ? {} : { since: 0, filter: { data: { stream_id: id } } };
  const { streams, ready, error } = useStreams(topic, { ...options, ...selection });
  const stream = streams.at(-1);
  const latest = useLatest(stream);
  const stop = useCallback(async () => {
    const shown = latest.current;
    if (shown?.status === 'streaming') await client.cancel(shown.topic, shown.id);
    // The server holds a stop for a stream that has not opened yet.
    else if (!shown && topic && id !== undefined) await client.cancel(topic, id);
  }, [client, topic, id]);
  return { ...IDLE, ...stream, ...(error && { status: 'failed', error }), ready, stop };
}
