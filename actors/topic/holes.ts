import { FairCache } from '../../core/limits/fair-cache.ts';
import { type Draft, type Position, type StreamTag, unbundle } from '../../core/message.ts';
import { isOpeningType, statusAfter } from '../../core/streams/events.ts';
import { type Fingerprint, fingerprintOf, type Loss, repeatsAt } from '../../core/streams/loss.ts';
import { PIPE_PREFIX } from '../../core/streams/producer-key.ts';

/** For each shard. Whoever holds most gives way first. */
const MAX_BYTES = 16 * 1024 * 1024;
const HOLE_BYTES = 1024;
const MAX_PRODUCERS = 8;

/** What one producer's part of a stream lacks. */
export class Hole {
  readonly loss: Loss;
  /** The topic's messages up to here came before it. */
  readonly after: Position | undefined;
  /** Nothing can fill it any more, so the stream can only fail. */
  isFinal = false;
  /** The topic itself lost the message, and takes nothing more from its producer. */
  shutsOut = false;
  /** The stream's failure has had the fence's answer. */
  isSettled = false;
  expiresAt = 0;
  /** The first of the refused messages, which must be the producer's next; and the last, which must come too. */
  #next: Fingerprint | undefined;
  #last: Fingerprint | undefined;
  /** What is being refused now has been refused before, and so comes before the last. */
  #isResending = false;
  #lastBeforeBatch: Fingerprint | undefined;

  constructor(loss: Loss, after: Position | undefined) {
    this.loss = loss;
    this.after = after;
    this.widen(loss);
  }

  get isFilled(): boolean {
    return !this.isFinal && this.#next === undefined && this.#last === undefined;
  }

  widen({ awaited, follows }: Loss): void {
    if (awaited === undefined) return void (this.isFinal = true);
    const next = this.#next;
    const isNext = next !== undefined && repeatsAt(awaited, next) === 0;
    // A batch that is sent again whole begins with messages that have landed, and that nobody will see enter again.
    if (!follows) this.#lastBeforeBatch = this.#last;
    else if (isNext) this.#last = this.#lastBeforeBatch ?? this.#last;
    const last = this.#last;
    if (last === undefined || repeatsAt(awaited, last) >= 0) this.#isResending = false;
    else if (next === undefined || isNext) this.#isResending = true;
    if (!this.#isResending && !isOpeningType(awaited.type)) this.#last = awaited;
    this.#next ??= awaited;
  }

  /** Whether the stream must fail before it takes this message. What was refused of others is no pipe's concern. */
  bars(type: string, producer: string): boolean {
    const isOwn = producer === this.loss.producer;
    if (!isOwn && [producer, this.loss.producer].some((key) => key.startsWith(PIPE_PREFIX))) return false;
    const lacksContent = this.#last !== undefined || !isOpeningType(this.#next?.type ?? '');
    if (type === 'message.complete') return this.isFinal || isOwn || lacksContent;
    return this.isFinal && statusAfter(type) === 'streaming';
  }

  /** With `overtakes`, the message is its producer's and is known to have come after the hole. */
  fill(draft: Draft, overtakes: boolean): void {
    for (const { type, data } of this.isFinal ? [] : unbundle(draft)) {
      const message = fingerprintOf(type, data, Infinity);
      if (this.#next && repeatsAt(message, this.#next) === 0) this.#next = undefined;
      if (this.#next) this.isFinal ||= overtakes;
      if (this.#last && repeatsAt(message, this.#last) >= 0) this.#last = undefined;
    }
  }
}

/**
 * The holes in the streams of a shard's topics, each charged to its sender. They outlive a connection and a topic's
 * actor, since a stream whose first message was lost has neither to keep them.
 */
export class Holes {
  readonly #byStream = new FairCache<Hole[]>(MAX_BYTES);

  /** Those that the sender of this message has left in its stream. */
  of({ topic, sender }: Pick<Draft, 'topic' | 'sender'>, streamId: string): readonly Hole[] | undefined {
    return this.#byStream.count === 0 ? undefined : this.#byStream.get(keyOf(topic, streamId, sender));
  }

  find(loss: Loss): Hole | undefined {
    return this.of(loss, loss.streamId)?.find((hole) => hole.loss.producer === loss.producer);
  }

  add(loss: Loss, expiresAt: number, after?: Position): Hole {
    const known = this.find(loss);
    const hole = known ?? new Hole(loss, after);
    known?.widen(loss);
    hole.expiresAt = expiresAt;
    const others = this.of(loss, loss.streamId)?.filter((other) => other !== hole) ?? [];
    // The earliest is the one that the stream's next message must fill.
    this.#keep(loss, [...others.slice(0, MAX_PRODUCERS - 1), hole]);
    return hole;
  }

  delete(hole: Hole): void {
    const { loss } = hole;
    const holes = this.of(loss, loss.streamId);
    if (holes?.includes(hole))
      this.#keep(
        loss,
        holes.filter((other) => other !== hole),
      );
  }

  /** Takes note of a message that has entered its stream. Returns the holes for which the stream must now fail. */
  entered(draft: Draft, { id, producer }: StreamTag, { epoch, offset }: Position, isPast: boolean): Hole[] {
    return (this.of(draft, id) ?? []).filter((hole) => {
      const { after, loss } = hole;
      if (after?.epoch === epoch && offset <= after.offset) return false;
      const isOwn = producer === loss.producer;
      const isLater = after !== undefined || !isPast;
      // Unless the hole's place is known, its producer's own opening may only now have come back from Redis.
      const beginsAnew = isOpeningType(draft.type) && (!isOwn || !hole.isFinal);
      const ends = statusAfter(draft.type) !== 'streaming' && !hole.shutsOut;
      hole.fill(draft, isOwn && isLater);
      if (!hole.isFilled && !(isLater && (beginsAnew || ends)))
        return hole.isFinal && !hole.isSettled && isLater && hole.bars(draft.type, producer);
      this.delete(hole);
      return false;
    });
  }

  /**
   * Takes note of a receipt. An opening's comes after the bridge has refused all that it will of the attempt before.
   * And a message that had entered already under its idempotency key has a receipt, but does not enter again.
   */
  landed(draft: Draft, { id, producer }: StreamTag): void {
    const opens = isOpeningType(draft.type);
    if (!opens && draft.idempotencyKey === undefined) return;
    for (const hole of this.of(draft, id) ?? []) {
      hole.fill(draft, false);
      if (hole.isFilled || (opens && hole.shutsOut && hole.loss.producer === producer)) this.delete(hole);
    }
  }

  /** All are kept equally long, so the earliest set go first. */
  expire(now: number): void {
    for (const [key, holes] of this.#byStream.entries()) {
      if (holes.some(({ expiresAt }) => expiresAt > now)) return;
      this.#byStream.delete(key);
    }
  }

  #keep({ topic, streamId, sender }: Loss, holes: Hole[]): void {
    const key = keyOf(topic, streamId, sender);
    if (holes.length === 0) this.#byStream.delete(key);
    else this.#byStream.set(sender, key, holes, holes.length * (HOLE_BYTES + key.length * 2));
  }
}

function keyOf(topic: string, streamId: string, sender: string): string {
  return `${topic} ${streamId} ${sender}`;
}
