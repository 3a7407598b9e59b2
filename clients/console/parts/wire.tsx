import type { Message } from '@ringcast/client';
import { formatCount } from '../format.ts';
import { Card, Figures } from './layout.tsx';

const ROWS = 6;

/** What this tab has received of one stream. A delta's `index` skips where the server merged several into it. */
export function Wire({ messages }: { messages: Message[] }) {
  const openedAt = messages.findLastIndex(({ type }) => type === 'stream.start' || type === 'stream.reset');
  const tokens = messages.slice(openedAt + 1).filter(({ type }) => type === 'token');
  // In an answer so long that its opening is no longer kept, counting starts at the oldest token that is.
  const indexBefore = (at: number) =>
    tokens[at - 1]?.data.index ?? (openedAt < 0 ? tokens[0]!.data.index - 1 : -1);
  const piecesIn = new Map(tokens.map((token, at) => [token, token.data.index - indexBefore(at)]));
  const merged = [...piecesIn.values()].filter((pieces) => pieces > 1);
  const figures = {
    Pieces: formatCount([...piecesIn.values()].reduce((sum, pieces) => sum + (pieces || 1), 0)),
    Messages: formatCount(tokens.length),
    'Caught up': formatCount(merged.reduce((sum, pieces) => sum + pieces, 0)),
  };
  return (
    <Card title="What this tab received">
      <Figures figures={figures} />
      <ol className="wire rows">
        {messages
          .slice(-ROWS)
          .reverse()
          .map((message) => (
            <li key={message.id}>
              <span>{message.offset}</span>
              <span className="badge">{message.type}</span>
              {(piecesIn.get(message) ?? 0) > 1 && (
                <span className="badge good">{piecesIn.get(message)} merged</span>
              )}
              <code>{JSON.stringify(message.data.content)}</code>
            </li>
          ))}
      </ol>
    </Card>
  );
}
