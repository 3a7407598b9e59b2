import type { RingcastError } from '@ringcast/client';
import { useRingcast } from '@ringcast/react';
import { useEffect, useState } from 'react';

export interface Polled<Value> {
  /** The last good answer, kept through a failure. */
  value?: Value;
  error?: RingcastError;
}

/** Reads a REST route again and again, one request at a time. */
export function usePoll<Value>(path: string, intervalMs: number): Polled<Value> {
  const client = useRingcast();
  const [polled, setPolled] = useState<Polled<Value>>({});
  useEffect(() => {
    const stop = new AbortController();
    let timer: number | undefined;
    async function poll() {
      const result = await client.request<Value>('GET', path, { signal: stop.signal, retry: false }).then(
        (value) => ({ value }),
        (error: RingcastError) => ({ error }),
      );
      if (stop.signal.aborted) return;
      setPolled(({ value }) => ({ value, ...result }));
      timer = setTimeout(poll, intervalMs);
    }
    void poll();
    return () => {
      stop.abort();
      clearTimeout(timer);
    };
  }, [client, path, intervalMs]);
  return polled;
}
