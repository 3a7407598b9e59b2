import type { Draft, StreamTag } from '../../core/message.ts';
import { isDeltaType } from '../../core/streams/events.ts';
import { PIPE_PREFIX } from '../../core/streams/producer-key.ts';
import type { Claim } from './claim.ts';

/** One producer's deltas of one type in a row. They have one head, so they can be joined, and can share a claim. */
export class DeltaRoute {
  /** The last that it was granted. */
  claim: Claim | undefined;
  /** When a claim was last asked for in the topic. */
  askedAt: number;
  /** When a delta was last sent, and how many had then come with no pause. */
  sentAt = 0;
  streak = 0;
  readonly isPiped: boolean;
  readonly #type: string;
  readonly #sender: string;
  readonly #ttl: number;
  readonly #stream: StreamTag;

  /** The route of a draft, which may be that of the one before. Only a delta that asks for nothing else has one. */
  static of(draft: Draft, last: DeltaRoute | undefined): DeltaRoute | undefined {
    const { stream, type } = draft;
    if (stream === undefined || draft.transient || draft.idempotencyKey !== undefined) return undefined;
    if (last !== undefined && last.#carries(draft, stream)) return last;
    return isDeltaType(type) ? new DeltaRoute(draft, stream, last?.askedAt ?? -Infinity) : undefined;
  }

  private constructor({ type, sender, ttl }: Draft, stream: StreamTag, askedAt: number) {
    this.askedAt = askedAt;
    this.isPiped = stream.producer.startsWith(PIPE_PREFIX);
    this.#type = type;
    this.#sender = sender;
    this.#ttl = ttl;
    this.#stream = stream;
  }

  #carries({ type, sender, ttl }: Draft, { id, producer }: StreamTag): boolean {
    const stream = this.#stream;
    return (
      type === this.#type &&
      id === stream.id &&
      producer === stream.producer &&
      sender === this.#sender &&
      ttl === this.#ttl
    );
  }
}
