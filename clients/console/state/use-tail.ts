import type { RingcastError } from '@ringcast/client';
import { useRingcast } from '@ringcast/react';
import { useEffect, useState } from 'react';
import { type TailRow, TailRows } from './tail-rows.ts';

export interface TailOptions {
  type: string;
  withPresence: boolean;
  paused: boolean;
}

interface Tail {
  /** Oldest first. */
  rows: TailRow[];
  received: number;
  overflowed?: boolean;
  ready?: boolean;
  gap?: boolean;
  error?: RingcastError;
}

const RENDER_INTERVAL_MS = 100;

/** Follows a topic or wildcard without joining it. Renders are paced, since `**` can be a whole server's traffic. */
export function useTail(
  pattern: string,
  { type, withPresence, paused }: TailOptions,
): Tail & { clear(): void } {
  const client = useRingcast();
  const [rows] = useState(() => new TailRows());
  const [tail, setTail] = useState<Tail>({ rows: [], received: 0 });
  useEffect(() => {
    const report = (change: Partial<Tail>) => setTail((before) => ({ ...before, ...change }));
    report({ ready: false, error: undefined });
    if (paused) return;
    rows.dropOpenStreams();
    report({ rows: rows.list() });
    let unseenCount = 0;
    const subscription = client.watch(pattern, {
      presence: false,
      presenceMessages: withPresence,
      filter: type ? { types: [type] } : undefined,
      onMessage(message) {
        unseenCount++;
        rows.add(message);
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
      const [count, shown] = [unseenCount, { rows: rows.list(), overflowed: rows.overflowed }];
      unseenCount = 0;
      setTail((before) => ({ ...before, ...shown, received: before.received + count }));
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
    clear() {
      rows.clear();
      setTail((before) => ({ ...before, rows: [], received: 0, overflowed: false, gap: false }));
    },
  };
}
