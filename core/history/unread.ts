import { parseMessageId } from '../message-id.ts';
import { AGENT_PREFIX } from '../message.ts';
import type { History } from './history.ts';
import type { KeptPiece } from './piece.ts';
import { select } from './replay.ts';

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
  const follows = ({ offset, timestamp }: KeptPiece): boolean =>
    marker === undefined || offset > marker.offset || (!isInEpoch && timestamp > marker.timestamp);
  const start = { kind: 'watermark', timestamp: (marker?.timestamp ?? 0) - 1 } as const;
  history.expire(now);
  const unread = select(history, { start, merge: 'fully' }, now).pieces.filter(
    (piece) =>
      follows(piece) &&
      (types?.includes(piece.type) ?? true) &&
      ![readerId, AGENT_PREFIX + readerId].includes((JSON.parse(piece.sender) as { id: string }).id),
  );
  // There is no telling how much followed a marker in a log that has since been lost.
  const gap = isInEpoch
    ? history.droppedOffset > marker.offset
    : marker !== undefined || history.droppedTimestamp >= 0;
  return { count: new Set(unread.map((piece) => piece.streamId ?? piece.offset)).size, gap };
}
