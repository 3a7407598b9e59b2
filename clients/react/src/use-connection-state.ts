import type { ConnectionState, RingcastError } from '@ringcast/client';
import { useCallback, useSyncExternalStore } from 'react';
import { useRingcast } from './provider.ts';

/** `idle` on the server and while hydrating. `error` says why the client is reconnecting or has closed. */
export function useConnectionState(): { state: ConnectionState; error?: RingcastError } {
  const client = useRingcast();
  const listen = useCallback((onChange: () => void) => client.onState(onChange), [client]);
  const state = useSyncExternalStore<ConnectionState>(
    listen,
    () => client.state,
    () => 'idle',
  );
  const error = useSyncExternalStore(
    listen,
    () => client.error,
    () => undefined,
  );
  return { state, error };
}
