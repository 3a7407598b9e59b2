import type { Message } from '@ringcast/client';
import { memo, useState } from 'react';
import { formatClock } from '../format.ts';

const PREVIEW_LENGTH = 300;

/** Newest first. Each row opens to the whole envelope. */
export function MessageList({ messages, withTopic = false }: { messages: Message[]; withTopic?: boolean }) {
  // A tail that is resumed is given the open streams again, and ids are unique only within a topic.
  const byKey = new Map(messages.map((message) => [`${message.topic} ${message.id}`, message]));
  return (
    <ol className="messages rows">
      {[...byKey].reverse().map(([key, message]) => (
        <Row key={key} message={message} withTopic={withTopic} />
      ))}
    </ol>
  );
}

const Row = memo(function Row({ message, withTopic }: { message: Message; withTopic: boolean }) {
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
          <code>{JSON.stringify(message.data).slice(0, PREVIEW_LENGTH)}</code>
        </summary>
        {open && <pre>{JSON.stringify(message, null, 2)}</pre>}
      </details>
    </li>
  );
});
