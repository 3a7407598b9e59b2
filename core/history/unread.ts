import { contentOf } from '../envelope.ts';
import { messageId, parseMessageId } from '../message-id.ts';
import type { History } from './history.ts';
import { replay } from './replay.ts';

export interface Unread {
  readonly count: number;
  /** Unread messages have left history, so `count` is a lower bound. */
  readonly gap: boolean;
}

/** Counts the entries after a read marker that others sent. A stream counts once. */
export function countUnread(
  history: History,
  markerId: string | undefined,
  reader: string,
  types: readonly string[] | undefined,
  now: number,
): Unread {
  const marker = markerId === undefined ? undefined : parseMessageId(markerId);
  const start = { kind: 'watermark', timestamp: (marker?.timestamp ?? 0) - 1 } as const;
  const unread = replay(history, { start, merge: 'fully', maxBytes: Infinity }, now).messages.filter(
    (message) =>
      messageId(message) > (markerId ?? '') &&
      (types?.includes(message.type) ?? true) &&
      contentOf(message).sender !== reader,
  );
  const gap =
    marker?.epoch === history.epoch
      ? history.droppedOffset > marker.offset
      : history.droppedTimestamp > start.timestamp;
  return { count: new Set(unread.map((message) => message.streamId ?? message.offset)).size, gap };
}
