import type { Stamp } from '../message-id.ts';
import type { Message, Position } from '../message.ts';

/** One message of a replay, not yet encoded. A merged one stands for deltas from `firstOffset` on. */
export interface Piece extends Stamp {
  readonly firstOffset: number;
  readonly sizeBytes: number;
  build(partial?: Position['partial']): Message;
}

/** A piece of history, which says what it is without being built. */
export interface KeptPiece extends Piece {
  readonly type: string;
  readonly sender: string;
  readonly streamId: string | undefined;
}

/** Which part of a log to read. */
export interface Span {
  readonly afterOffset: number;
  readonly upToOffset: number;
  readonly afterTimestamp: number;
  /**
   * `fully` merges a stream's deltas past other messages of the topic. `neighbours` merges only
   * consecutive offsets, which keeps every offset a safe place to resume from.
   */
  readonly merge: 'fully' | 'neighbours' | 'never';
  /** Deltas up to this time may be repeats, and stay unmerged so that the reader can tell. */
  readonly apartUntil?: number | undefined;
}

/**
 * Interleaves sources, each in offset order, by each piece's last offset.
 *
 * A piece may then pass a merged one that began earlier: with A at offsets 1 and 3 and B at 2 and 4,
 * a reader cut off after A(3) still lacks 2. So its position says `partial: [after, upTo]`: of this
 * span, I have the pieces that end by my offset. Reading the same span again gives the same pieces.
 */
export function* inOrder<Each extends Piece>(sources: Iterable<Iterator<Each>>, span: Span): Generator<Each> {
  const heads: { piece: Each; source: Iterator<Each> }[] = [];
  for (const source of sources) {
    const first = source.next();
    if (!first.done) heads.push({ piece: first.value, source });
  }
  const partial = [span.afterOffset, span.upToOffset] as const;
  while (heads.length > 0) {
    let head = heads[0]!;
    for (const other of heads) if (other.piece.offset < head.piece.offset) head = other;
    const { piece } = head;
    const passesAnother = heads.some((other) => other !== head && other.piece.firstOffset < piece.offset);
    yield passesAnother ? { ...piece, build: () => piece.build(partial) } : piece;
    const next = head.source.next();
    if (next.done) heads.splice(heads.indexOf(head), 1);
    else head.piece = next.value;
  }
}
