import type { Piece } from '../history/piece.ts';
import type { Message } from '../message.ts';
import type { ProducerKind } from './producer-key.ts';

/** Messages in a row of one producer, in a stream's log. It lasts until the next begins. */
export interface Stretch {
  readonly offset: number;
  readonly by: ProducerKind;
}

export const STRETCH_BYTES = 48;

/** What the attempt's pipes wrote, without what others added. No piece may span two stretches. */
export function pipedMessages(pieces: Iterable<Piece>, stretches: readonly Stretch[]): Message[] {
  const messages: Message[] = [];
  let at = 0;
  for (const piece of pieces) {
    while (piece.offset >= (stretches[at + 1]?.offset ?? Infinity)) at++;
    const stretch = stretches[at];
    // A log that was saved without its stretches has none for its beginning.
    if (stretch === undefined || piece.offset < stretch.offset || stretch.by === 'pipe')
      messages.push(piece.build());
  }
  return messages;
}
