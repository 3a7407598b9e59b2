import type { Presence, PresenceUpdate } from '@ringcast/client';
import { useCallback } from 'react';
import { useRingcast } from './provider.ts';
import { useWatch, type WatchStatus } from './use-watch.ts';

export interface PresenceResult extends Presence, WatchStatus {
  /** Sets this client's own status or metadata. */
  update(update: PresenceUpdate): Promise<void>;
}

const NOBODY: Presence = { members: [], count: 0 };

/** Who is in a topic. It joins too, unless `presence` is false. */
export function usePresence(
  topic: string | null | undefined,
  { presence }: { presence?: boolean } = {},
): PresenceResult {
  const client = useRingcast();
  const [value, status] = useWatch(topic, { presence }, NOBODY, (change) => ({
    onPresence: (members, count) => change(() => ({ members, count })),
  }));
  const update = useCallback(
    async (data: PresenceUpdate) => {
      if (topic) await client.updatePresence(topic, data);
    },
    [client, topic],
  );
  return { ...value, ...status, update };
}
