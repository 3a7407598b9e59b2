import type { Stream, StreamStatus, Usage } from '@ringcast/client';
import { useRingcast } from '@ringcast/react';
import { useState } from 'react';
import { counted } from '../format.ts';
import { Icon } from '../parts/icon.tsx';
import { Card } from '../parts/layout.tsx';
import { Notice } from '../parts/notice.tsx';
import { Pager, usePages } from '../parts/pager.tsx';
import { StreamRow } from '../parts/stream-row.tsx';
import { usePoll } from '../state/use-poll.ts';

interface Snapshot {
  stream_id: string;
  status: StreamStatus;
  timestamp: number;
  parts: Stream['parts'];
  usage: Usage | null;
  code?: string;
  message?: string;
}

const INTERVAL_MS = 500;
const PAGE_SIZE = 10;

/** Absent for a topic that has no streams. */
export function TopicStreams({ topic }: { topic: string }) {
  const client = useRingcast();
  const pages = usePages();
  const { value } = usePoll<{ streams: Snapshot[]; has_more: boolean }>(
    `/v1/topics/${encodeURIComponent(topic)}/streams?limit=${PAGE_SIZE}${pages.query}`,
    INTERVAL_MS,
  );
  const [failure, setFailure] = useState<Error>();
  if (!value || (value.streams.length === 0 && !pages.query)) return null;

  function stop(id: string) {
    setFailure(undefined);
    client.cancel(topic, id, { reason: 'console' }).catch(setFailure);
  }

  return (
    <Card title="Streams" aside={<small>{counted(value.streams.length, 'stream')}, newest first</small>}>
      {failure && <Notice>{failure.message}</Notice>}
      <ol className="messages rows">
        {value.streams.map(({ stream_id: id, status, timestamp, parts, usage, code, message = '' }) => (
          <StreamRow
            key={id}
            stream={{
              id,
              status,
              parts,
              usage: usage ?? undefined,
              error: code ? { code, message } : undefined,
            }}
            timestamp={timestamp}
            action={
              status === 'streaming' && (
                <button className="danger" aria-label={`Stop ${id}`} onClick={() => stop(id)}>
                  <Icon name="stop" /> Stop
                </button>
              )
            }
          />
        ))}
      </ol>
      <Pager pages={pages} oldest={value.has_more ? value.streams.at(-1)?.stream_id : undefined} />
    </Card>
  );
}
