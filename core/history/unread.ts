import { parseMessageId } from '../message-id.ts';
import { AGENT_PREFIX, type Message } from '../message.ts';
import type { History } from './history.ts';
import { replay } from './replay.ts';

export interface Unread {
  readonly count: number;
  /** Unread messages have left history, so `count` is a lower bound. */
  readonly gap: boolean;
}

/** Counts the entries after a read marker that others than `readerId` sent. A stream counts once. */
export function countUnread(
  history: History,
  markerId: string | undefined,
  readerId: string,
  types: readonly string[] | undefined,
  now: number,
): Unread {
  const marker = markerId === undefined ? undefined : parseMessageId(markerId);
  const isInEpoch = marker?.epoch === history.epoch;
  // A log that was carried into a new epoch has kept its times and offsets, though not its ids.
  const follows = ({ offset, timestamp }: Message): boolean =>
    marker === undefined || offset > marker.offset || (!isInEpoch && timestamp > marker.timestamp);
  const start = { kind: 'watermark', timestamp: (marker?.timestamp ?? 0) - 1 } as const;
  const unread = replay(history, { start, merge: 'fully', maxBytes: Infinity }, now).messages.filter(
    (message) =>
      follows(message) &&
      (types?.includes(message.type) ?? true) &&
      ![readerId, AGENT_PREFIX + readerId].includes(senderIdOf(message)),
  );
  // There is no telling how much followed a marker in a log that has since been lost.
  const gap = isInEpoch
    ? history.droppedOffset > marker.offset
    : marker !== undefined || history.droppedTimestamp >= 0;
  return { count: new Set(unread.map((message) => message.streamId ?? message.offset)).size, gap };
}

/** The sender follows the data in an envelope, so the data, which may be megabytes in all, need not be scanned. */
function senderIdOf({ bytes }: Message): string {
  const tail = bytes.toString('utf8', bytes.lastIndexOf(',"sender":') + 1);
  return (JSON.parse(`{${tail}`) as { sender: { id: string } }).sender.id;
}
