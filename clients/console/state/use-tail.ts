import type { Message, RingcastError } from '@ringcast/client';
import { useRingcast } from '@ringcast/react';
import { useEffect, useState } from 'react';

export interface TailOptions {
  type: string;
  withPresence: boolean;
  paused: boolean;
}

interface Tail {
  /** Oldest first. */
  messages: Message[];
  received: number;
  ready?: boolean;
  gap?: boolean;
  error?: RingcastError;
}

export const TAIL_LENGTH = 200;
const RENDER_INTERVAL_MS = 100;

/** Follows a topic or wildcard without joining it. Renders are paced, since `**` can be a whole server's traffic. */
export function useTail(
  pattern: string,
  { type, withPresence, paused }: TailOptions,
): Tail & { clear(): void } {
  const client = useRingcast();
  const [tail, setTail] = useState<Tail>({ messages: [], received: 0 });
  useEffect(() => {
    const report = (change: Partial<Tail>) => setTail((before) => ({ ...before, ...change }));
    report({ ready: false, error: undefined });
    if (paused) return;
    let unseen: Message[] = [];
    let unseenCount = 0;
    const subscription = client.watch(pattern, {
      presence: false,
      presenceMessages: withPresence,
      filter: type ? { types: [type] } : undefined,
      onMessage(message) {
        unseenCount++;
        if (unseen.push(message) > 2 * TAIL_LENGTH) unseen = unseen.slice(-TAIL_LENGTH);
      },
      onGap: () => report({ gap: true }),
      onEnd: (error) => error && report({ error, ready: false }),
    });
    subscription.ready.then(
      () => report({ ready: true }),
      () => {},
    );
    function render() {
      if (unseenCount === 0) return;
      const [fresh, count] = [unseen, unseenCount];
      [unseen, unseenCount] = [[], 0];
      setTail((before) => ({
        ...before,
        messages: [...before.messages, ...fresh].slice(-TAIL_LENGTH),
        received: before.received + count,
      }));
    }
    const timer = setInterval(render, RENDER_INTERVAL_MS);
    return () => {
      subscription.unsubscribe();
      clearInterval(timer);
      render();
    };
  }, [client, pattern, type, withPresence, paused]);
  return {
    ...tail,
    clear: () => setTail((before) => ({ ...before, messages: [], received: 0, gap: false })),
  };
}
