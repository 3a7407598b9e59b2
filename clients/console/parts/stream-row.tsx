import type { Stream } from '@ringcast/client';
import { memo, useState, type ReactNode } from 'react';
import { formatClock } from '../format.ts';
import { asText, PartList } from './part-list.tsx';
import { StatusBadge } from './stream-status.tsx';

export type ShownStream = Pick<Stream, 'id' | 'status' | 'parts' | 'error' | 'usage'>;

interface StreamRowProps {
  stream: ShownStream;
  timestamp: number;
  topic?: string;
  /** Its start was not seen. */
  isPartial?: boolean;
  action?: ReactNode;
}

const PREVIEW_LENGTH = 320;

/** One answer as one row, which shows its latest words and opens to its parts. */
export const StreamRow = memo(function StreamRow({
  stream,
  timestamp,
  topic,
  isPartial,
  action,
}: StreamRowProps) {
  const { id, status, parts, error, usage } = stream;
  const [open, setOpen] = useState(false);
  const text = parts.flatMap((part) => (part.type === 'text' ? asText(part.text) : [])).join(' ');
  const others = new Set(parts.map(({ type }) => asText(type)).filter((type) => type !== 'text'));
  const isCut = isPartial || text.length > PREVIEW_LENGTH;
  return (
    <li className="stream">
      <details onToggle={({ currentTarget }) => setOpen(currentTarget.open)}>
        <summary>
          <time>{formatClock(timestamp)}</time>
          {topic && <span className="topic">{topic}</span>}
          <span className="type">
            <StatusBadge status={status} />
          </span>
          <code>{id}</code>
          <small>{[...others].join(', ')}</small>
          {!open && text && (
            <p className={`answer ${status}`}>
              {isCut && '…'}
              {text.slice(-PREVIEW_LENGTH)}
            </p>
          )}
          {error && <p className="failure bad">{`${asText(error.code)}: ${asText(error.message)}`}</p>}
        </summary>
        {open && <PartList parts={parts} />}
        {open && usage && <pre>{JSON.stringify(usage)}</pre>}
      </details>
      {action}
    </li>
  );
});
