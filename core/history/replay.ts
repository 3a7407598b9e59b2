import { messageId } from '../message-id.ts';
import type { Message, Position } from '../message.ts';
import type { StreamLog } from '../streams/stream-log.ts';
import type { History } from './history.ts';
import type { KeptPiece, Span } from './piece.ts';

/** Where a reader starts. */
export type Start =
  /** Now, and so with every open stream from its beginning. */
  | { readonly kind: 'live' }
  /** After a time. A stream is one entry, so it comes whole or not at all. */
  | { readonly kind: 'since'; readonly timestamp: number }
  /** After a time up to which the reader has everything, streams' deltas included. It may have some up to `seenUntil`. */
  | { readonly kind: 'watermark'; readonly timestamp: number; readonly seenUntil?: number | undefined }
  /** After a position. The reader may have more, up to `seenUntil`. */
  | { readonly kind: 'position'; readonly position: Position; readonly seenUntil?: number | undefined };

export interface ReplayRequest {
  readonly start: Start;
  readonly merge: Span['merge'];
  readonly maxBytes: number;
  /** Only messages with a smaller id. */
  readonly beforeId?: string | undefined;
  readonly limit?: number | undefined;
  /** See `History.read`. */
  readonly maxPieces?: number | undefined;
}

export interface Replay {
  readonly messages: Message[];
  /** Some of what was asked for is no longer kept. */
  readonly gap: boolean;
  /** Older matches were left out, for `limit` or `maxBytes`. */
  readonly hasMore: boolean;
}

type Read = (span: Span, streams: readonly StreamLog[], streamSpan: Span) => ReturnType<History['read']>;

export function replay(history: History, request: ReplayRequest, now: number): Replay {
  history.expire(now);
  const found = select(history, request, now);
  const { beforeId, limit = Infinity, maxBytes } = request;
  const pieces =
    beforeId === undefined ? found.pieces : found.pieces.filter((piece) => messageId(piece) < beforeId);
  let first = pieces.length;
  for (let sizeBytes = 0; first > 0 && pieces.length - first < limit; first--) {
    sizeBytes += pieces[first - 1]!.sizeBytes;
    if (sizeBytes > maxBytes) break;
  }
  return { messages: pieces.slice(first).map((piece) => piece.build()), gap: found.gap, hasMore: first > 0 };
}

/** What a replay is chosen from, none of it built yet. */
export function select(
  history: History,
  { start, merge, maxPieces }: Pick<ReplayRequest, 'start' | 'merge' | 'maxPieces'>,
  now: number,
): { pieces: KeptPiece[]; gap: boolean } {
  const all: Span = { afterOffset: 0, upToOffset: history.offset, afterTimestamp: -1, merge };
  const read: Read = (span, streams, streamSpan) => history.read(span, streams, streamSpan, now, maxPieces);
  switch (start.kind) {
    case 'live': {
      const open = history.streams().filter((stream) => stream.status === 'streaming');
      if (open.length === 0) return { pieces: [], gap: false };
      const { pieces, lostOffset } = read({ ...all, upToOffset: 0 }, open, all);
      return { pieces, gap: lostOffset > 0 };
    }
    case 'since':
    case 'watermark': {
      const later = { ...all, afterTimestamp: start.timestamp };
      const streams = history.streams().filter((stream) => stream.lastTimestamp > start.timestamp);
      const { pieces, lostOffset } = read(
        later,
        streams,
        start.kind === 'since' ? all : { ...later, apartUntil: start.seenUntil },
      );
      return { pieces, gap: lostOffset > 0 || history.droppedTimestamp > start.timestamp };
    }
    case 'position': {
      if (!isWithin(history, start.position))
        return { pieces: read(all, history.streams(), all).pieces, gap: true };
      if (start.seenUntil === undefined) return selectAfter(history, start.position, all, read);
      // A `partial` would not bring these pieces back, so none may pass another.
      return selectAfter(
        history,
        start.position,
        { ...all, merge: 'neighbours', apartUntil: start.seenUntil },
        read,
      );
    }
  }
}

function isWithin(history: History, { epoch, offset, partial }: Position): boolean {
  const [after, upTo] = partial ?? [offset, offset];
  return epoch === history.epoch && after <= offset && offset <= upTo && upTo <= history.offset;
}

function selectAfter(
  history: History,
  position: Position,
  all: Span,
  read: Read,
): { pieces: KeptPiece[]; gap: boolean } {
  const { offset, partial } = position;
  const spans: Span[] = [{ ...all, afterOffset: partial?.[1] ?? offset }];
  if (partial)
    spans.unshift({ afterOffset: partial[0], upToOffset: partial[1], afterTimestamp: -1, merge: 'fully' });
  const streams = history.streams().filter((stream) => stream.lastOffset > offset);
  const parts = spans.map((span) => read(span, streams, span));
  return {
    pieces: parts.flatMap((part) => part.pieces).filter((piece) => piece.offset > offset),
    gap: history.droppedOffset > offset || parts.some((part) => part.lostOffset > offset),
  };
}
