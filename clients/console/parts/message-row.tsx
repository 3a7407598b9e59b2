import type { Message } from '@ringcast/client';
import { memo, useState } from 'react';
import { formatClock } from '../format.ts';

const PREVIEW_LENGTH = 300;

/** It opens to the whole envelope. */
export const MessageRow = memo(function MessageRow({
  message,
  withTopic,
}: {
  message: Message;
  withTopic?: boolean;
}) {
  const [open, setOpen] = useState(false);
  return (
    <li>
      <details onToggle={({ currentTarget }) => setOpen(currentTarget.open)}>
        <summary>
          <time>{formatClock(message.timestamp)}</time>
          {withTopic && <span className="topic">{message.topic}</span>}
          <span className="type">
            <span className="badge">{message.type}</span>
          </span>
          <code>{previewOf(message).slice(0, PREVIEW_LENGTH)}</code>
        </summary>
        {open && <pre>{JSON.stringify(message, null, 2)}</pre>}
      </details>
    </li>
  );
});

/** A stream's id is long enough to fill the row, so it goes last. */
function previewOf({ data }: Message): string {
  if (typeof data?.stream_id !== 'string') return JSON.stringify(data);
  const { stream_id, content, ...fields } = data;
  return JSON.stringify({ content, ...fields, stream_id });
}
