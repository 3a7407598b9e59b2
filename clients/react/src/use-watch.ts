import type { RingcastError, SubscribeOptions } from '@ringcast/client';
import { useEffect, useMemo, useReducer, useState } from 'react';
import { useRingcast } from './provider.ts';

export interface WatchOptions extends Pick<SubscribeOptions, 'filter' | 'presence' | 'throttleMs'> {
  /** Read when the subscription starts, so `Date.now() - 60_000` may be written inline. */
  since?: number;
}

export interface WatchStatus {
  /** The server has confirmed the subscription, and the replay is in. */
  ready: boolean;
  /** Some messages were lost for good. */
  gap: boolean;
  /** Why the subscription has ended, or why it is not ready yet while the client keeps trying. */
  error?: RingcastError;
}

type Handlers = Pick<SubscribeOptions, 'onMessage' | 'onPresence' | 'onStream' | 'onGap' | 'onEnd'>;
type Update<Value> = (change: (value: Value) => Value) => void;

/**
 * Holds a subscription while mounted, and a value that its handlers build up. The value starts over with each
 * subscription, so that a replay is never added to an earlier one and no render shows another topic's data.
 */
export function useWatch<Value>(
  topic: string | null | undefined,
  { since, filter, presence, throttleMs }: WatchOptions,
  initial: Value,
  makeHandlers: (update: Update<Value>) => Handlers,
): [Value, WatchStatus] {
  const client = useRingcast();
  const [restarts, restart] = useReducer((count: number) => count + 1, 0);
  const identity = useMemo(
    () => ({}),
    [client, restarts, topic, JSON.stringify(filter), presence, throttleMs],
  );
  const blank = { identity, value: initial, status: { ready: false, gap: false } as WatchStatus };
  const [state, setState] = useState(blank);

  useEffect(() => {
    if (!topic) return;
    let current = blank;
    let active = true;
    const commit = (change: Partial<typeof blank>) =>
      active && setState((current = { ...current, ...change }));
    const report = (change: Partial<WatchStatus>) => commit({ status: { ...current.status, ...change } });
    const handlers = makeHandlers((change) => {
      const value = change(current.value);
      if (value !== current.value) commit({ value });
    });
    const onRetry = (error?: RingcastError) => current.status.ready || report({ error });
    let hasClosed = false;
    const stopListening = client.onState((state, error) => {
      hasClosed ||= state === 'closed';
      // After a sign-out, nothing of that person's stays on the page.
      if (state === 'closed' && !error) commit(blank);
      if (hasClosed && client.state !== 'closed') restart();
    });
    const subscription = client.watch(topic, {
      since,
      filter,
      presence,
      throttleMs,
      ...handlers,
      onRetry,
      onGap: (lost) => (report({ gap: true }), handlers.onGap?.(lost)),
      onEnd: (error) => (report({ ready: false, error }), handlers.onEnd?.(error)),
    });
    if (client.error) onRetry(client.error);
    subscription.ready.then(
      () => report({ ready: true, error: undefined }),
      () => {},
    );
    return () => {
      active = false;
      stopListening();
      subscription.unsubscribe();
    };
  }, [identity]);

  const { value, status } = state.identity === identity ? state : blank;
  return [value, status];
}
