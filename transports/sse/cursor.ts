import type { Resumption } from '../../actors/connection/catch-up.ts';
import { parseMessageId } from '../../core/message-id.ts';
import type { Position } from '../../core/message.ts';
import { isWildcard } from '../../core/topic.ts';

/** A position that no topic has, and so resumes with a gap and all that is left. */
const UNKNOWN: Position = { epoch: '', offset: 0, partial: undefined };
const POSITION = /^([0-9A-Z]{8})-(\d{1,15})(?:-(\d{1,15})-(\d{1,15}))?$/;
const WATERMARK = /^w(\d{1,15})-(\d{1,15})$/;
const AHEAD = /^a(\d{1,15})$/;

export function positionId({ epoch, offset, partial }: Position): string {
  return partial === undefined ? `${epoch}-${offset}` : `${epoch}-${offset}-${partial[0]}-${partial[1]}`;
}

/**
 * Where an SSE reader stands, as an event id: a position for each named topic, in the order of their
 * names, and for wildcards a watermark. The names are not in it, as a reconnect sends the same URL.
 */
export class Cursor {
  readonly hasWildcards: boolean;
  watermark = 0;
  /** The time of the latest message sent. What lies between the watermark and this may be sent again. */
  seenUntil = 0;
  /** While a replay skips ids: the reader may have more than the positions say, up to this time. */
  aheadUntil: number | undefined;
  readonly #positions: Map<string, Position>;

  constructor(topics: readonly string[]) {
    this.hasWildcards = topics.some(isWildcard);
    this.#positions = new Map(
      topics
        .filter((name) => !isWildcard(name))
        .sort()
        .map((topic) => [topic, UNKNOWN]),
    );
  }

  /** Whether the id is one position alone, and so the same for every reader of the topic. */
  get isSingle(): boolean {
    return this.#positions.size === 1 && !this.hasWildcards;
  }

  get id(): string {
    const parts = [...this.#positions.values()].map(positionId);
    if (this.hasWildcards) parts.push(`w${this.watermark}-${this.seenUntil}`);
    if (this.aheadUntil !== undefined) parts.push(`a${this.aheadUntil}`);
    return parts.join('.');
  }

  positionIn(topic: string): Position | undefined {
    return this.#positions.get(topic);
  }

  advance(topic: string, { epoch, offset, partial }: Position): void {
    if (this.#positions.has(topic)) this.#positions.set(topic, { epoch, offset, partial });
  }

  /**
   * Takes up a `Last-Event-ID`. One that cannot be read gives gaps instead of an error, after which an
   * `EventSource` would never try again. For a single topic, a message's id will do too.
   */
  restore(id: string): Resumption {
    const parts = id.split('.');
    const [, aheadUntil] = AHEAD.exec(parts.at(-1)!) ?? [];
    if (aheadUntil !== undefined) {
      this.aheadUntil = Number(aheadUntil);
      parts.pop();
    }
    if (parts.length === this.#positions.size + Number(this.hasWildcards)) {
      for (const [index, topic] of [...this.#positions.keys()].entries())
        this.advance(topic, parsePosition(parts[index]!));
      const [, watermark = 0, seenUntil = 0] = WATERMARK.exec(parts.at(-1)!) ?? [];
      this.watermark = Number(watermark);
      this.seenUntil = Number(seenUntil);
    }
    return {
      since: undefined,
      resume: new Map(this.#positions),
      resumeSince: this.hasWildcards ? this.watermark : undefined,
      seenUntil: this.seenUntil,
      aheadUntil: this.aheadUntil,
    };
  }
}

function parsePosition(text: string): Position {
  const [, epoch, offset, after, upTo] = POSITION.exec(text) ?? [];
  if (epoch === undefined) return parseMessageId(text) ?? UNKNOWN;
  return {
    epoch,
    offset: Number(offset),
    partial: after === undefined ? undefined : [Number(after), Number(upTo)],
  };
}
