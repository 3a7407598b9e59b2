import type { Message, Untyped } from '@ringcast/client';
import { useLatest } from './use-latest.ts';
import { useWatch, type WatchOptions, type WatchStatus } from './use-watch.ts';

interface SubscriptionOptions<Data> extends WatchOptions {
  /** How many of the newest messages to keep. Default 100; with 0, a message causes no render. */
  limit?: number;
  onMessage?: (message: Message<Data>) => void;
  onGap?: (topic: string) => void;
}

export interface SubscriptionResult<Data = Untyped> extends WatchStatus {
  messages: Message<Data>[];
}

const NO_MESSAGES: Message[] = [];

/** The messages of a topic or wildcard, oldest first. With no topic it waits. */
export function useSubscription<Data = Untyped>(
  topic: string | null | undefined,
  options: SubscriptionOptions<Data> = {},
): SubscriptionResult<Data> {
  const latest = useLatest(options);
  const [messages, status] = useWatch(topic, options, NO_MESSAGES, (update) => ({
    onGap: (lost) => latest.current.onGap?.(lost),
    onMessage: (message) => {
      const { limit = 100, onMessage } = latest.current;
      if (limit > 0) update((earlier) => [...earlier, message].slice(-limit));
      onMessage?.(message);
    },
  }));
  return { messages, ...status };
}
