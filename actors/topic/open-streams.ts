import type { Limits } from '../../core/limits/limits.ts';
import type { Draft, StreamTag } from '../../core/message.ts';
import { isOpeningType, statusAfter } from '../../core/streams/events.ts';
import { RESUME_TYPE, takesFromUser } from '../../core/streams/fence.ts';
import { resumableOf } from '../../core/streams/producer-key.ts';
import type { StreamOutcome } from '../messages.ts';

/** How long a stream waits for a WebSocket producer to come back. */
const RECONNECT_GRACE_MS = 3000;
const ENDING_RETRY_MS = 2000;

export type Ending =
  { type: 'stream.error'; code: string; message: string } | { type: 'stream.cancelled'; reason: string };

export const LOG_LOST: Ending = {
  type: 'stream.error',
  code: 'unavailable',
  message: "The stream's log was lost",
};

export interface OpenStreamsListener {
  endAttempt(streamId: string, producer: string, ending: Ending): void;
  tellProducer(producer: string, outcome: StreamOutcome): void;
  /** The producer is to open its attempt again. */
  interrupt(streamId: string, producer: string): void;
}

interface Attempt {
  producer: string;
  readonly sender: string;
  readonly openedAt: number;
  readonly cancelUnwatchedMs: number;
  aliveAt: number;
  watchedAt: number;
  abandonedAt: number;
  /** Its producer is known to be gone, and not merely unheard. */
  hasLeft: boolean;
  /** Some of its messages are gone, so it can only fail, or be rebuilt by a producer that can resume. */
  isBroken: boolean;
  /** When an ending was last asked for. It may be lost on its way, and is then asked for again. */
  endingAt: number;
}

/** Sees to it that each of a topic's streams ends, and that its producer hears of it. */
export class OpenStreams {
  readonly #limits: Limits;
  readonly #listener: OpenStreamsListener;
  readonly #attempts = new Map<string, Attempt>();

  constructor(limits: Limits, listener: OpenStreamsListener) {
    this.#limits = limits;
    this.#listener = listener;
  }

  get count(): number {
    return this.#attempts.size;
  }

  get ids(): string[] {
    return [...this.#attempts.keys()];
  }

  /** The streams whose producers would send them again if their logs were lost. */
  get resumableIds(): string[] {
    return this.ids.filter((id) => resumableOf(this.#attempts.get(id)!.producer));
  }

  /** Whether any stream is to be cancelled once nobody watches. */
  get mindsWatchers(): boolean {
    return [...this.#attempts.values()].some(({ cancelUnwatchedMs }) => cancelUnwatchedMs > 0);
  }

  /** How long ticks may stay away, with no ending later than by a small part of its limit. */
  get restMs(): number {
    for (const { abandonedAt, isBroken, cancelUnwatchedMs, endingAt } of this.#attempts.values())
      if (abandonedAt < Infinity || isBroken || cancelUnwatchedMs > 0 || endingAt > -Infinity) return 0;
    return Math.min(this.#limits.streamIdleTimeoutMs, this.#limits.streamMaxDurationMs) / 16;
  }

  /** With `pastAt`, the message is from an old log: its producers have been told all that there is to tell. */
  observe(draft: Draft, { id, producer, cancelUnwatchedMs }: StreamTag, now: number, pastAt?: number): void {
    const attempt = this.#attempts.get(id);
    const status = statusAfter(draft.type);
    if (status !== 'streaming') {
      this.#attempts.delete(id);
      if (pastAt === undefined)
        this.#listener.tellProducer(attempt?.producer ?? producer, outcomeOf(draft, id));
    } else if (
      attempt === undefined ||
      isOpeningType(draft.type) ||
      draft.type === RESUME_TYPE ||
      takesFromUser(attempt.sender, draft)
    ) {
      const times = {
        openedAt: (draft.type === RESUME_TYPE ? attempt?.openedAt : undefined) ?? pastAt ?? now,
        aliveAt: now,
        watchedAt: now,
        abandonedAt: Infinity,
        endingAt: -Infinity,
      };
      const { sender } = draft;
      this.#attempts.set(id, {
        producer,
        sender,
        cancelUnwatchedMs,
        isBroken: false,
        hasLeft: false,
        ...times,
      });
      if (attempt === undefined || attempt.producer === producer || pastAt !== undefined) return;
      this.#listener.tellProducer(attempt.producer, {
        topic: draft.topic,
        stream_id: id,
        status: 'superseded',
      });
    } else {
      attempt.aliveAt = now;
      if (attempt.abandonedAt === Infinity) return;
      // A producer's last messages may land after it has left. Another goes on for it, unless it can itself.
      if (producer === attempt.producer ? attempt.hasLeft : resumableOf(attempt.producer)) return;
      attempt.hasLeft = false;
      attempt.producer = producer;
      attempt.abandonedAt = Infinity;
    }
  }

  alive(id: string, now: number): void {
    const attempt = this.#attempts.get(id);
    if (attempt) attempt.aliveAt = now;
  }

  watched(until: number): void {
    for (const attempt of this.#attempts.values()) attempt.watchedAt = Math.max(attempt.watchedAt, until);
  }

  abandon(isGone: (producer: string, id: string) => boolean, now: number, how: 'left' | 'unheard'): void {
    for (const [id, attempt] of this.#attempts) {
      if (!isGone(attempt.producer, id)) continue;
      attempt.abandonedAt = Math.min(attempt.abandonedAt, now);
      attempt.hasLeft ||= how === 'left';
    }
  }

  markBroken(isBroken: (producer: string, id: string) => boolean, now: number): void {
    for (const [id, attempt] of this.#attempts) {
      if (attempt.isBroken || !isBroken(attempt.producer, id)) continue;
      attempt.isBroken = true;
      if (resumableOf(attempt.producer) === undefined) continue;
      attempt.abandonedAt = Math.min(attempt.abandonedAt, now);
      attempt.hasLeft = true;
      this.#listener.interrupt(id, attempt.producer);
    }
  }

  hasAttempt(id: string, attemptId: string, sender: string): boolean {
    const attempt = this.#attempts.get(id);
    return attempt?.sender === sender && resumableOf(attempt.producer)?.attempt === attemptId;
  }

  isBroken(id: string): boolean {
    return this.#attempts.get(id)?.isBroken ?? false;
  }

  /** Silence during which nothing could have been heard counts against nobody. */
  excuse(silenceMs: number): void {
    for (const attempt of this.#attempts.values()) {
      attempt.aliveAt += silenceMs;
      attempt.watchedAt += silenceMs;
      attempt.abandonedAt += silenceMs;
    }
  }

  tick(now: number): void {
    for (const [id, attempt] of this.#attempts) {
      const ending = now - attempt.endingAt < ENDING_RETRY_MS ? undefined : this.#dueEnding(attempt, now);
      if (ending === undefined) continue;
      attempt.endingAt = now;
      this.#listener.endAttempt(id, attempt.producer, ending);
    }
  }

  #dueEnding(attempt: Attempt, now: number): Ending | undefined {
    const { streamIdleTimeoutMs: idleMs, streamMaxDurationMs: durationMs } = this.#limits;
    const type = 'stream.error';
    const isAwaited = attempt.abandonedAt < Infinity && resumableOf(attempt.producer) !== undefined;
    if (isAwaited && now - attempt.abandonedAt < this.#limits.streamResumeGraceMs) return undefined;
    if (attempt.isBroken) return LOG_LOST;
    if (isAwaited || now - attempt.abandonedAt >= RECONNECT_GRACE_MS) {
      return {
        type,
        code: 'producer_disconnected',
        message: 'The producer disconnected before the stream ended',
      };
    }
    if (now - attempt.aliveAt >= idleMs) {
      return { type, code: 'stream_stalled', message: `The producer sent nothing for ${idleMs / 1000} s` };
    }
    if (now - attempt.openedAt >= durationMs) {
      return {
        type,
        code: 'stream_too_long',
        message: `The stream was open for more than ${durationMs / 1000} s`,
      };
    }
    const unwatched = attempt.cancelUnwatchedMs > 0 && now - attempt.watchedAt >= attempt.cancelUnwatchedMs;
    return unwatched ? { type: 'stream.cancelled', reason: 'unwatched' } : undefined;
  }
}

/** What an ending says of its stream. */
export function outcomeOf({ topic, type, data }: Draft, streamId: string): StreamOutcome {
  if (type === 'message.complete') return { topic, stream_id: streamId, status: 'completed' };
  const { reason, code, message } = JSON.parse(data.toString()) as Record<string, unknown>;
  const text = (value: unknown): string | undefined => (typeof value === 'string' ? value : undefined);
  return type === 'stream.cancelled'
    ? { topic, stream_id: streamId, status: 'cancelled', reason: text(reason) }
    : { topic, stream_id: streamId, status: 'failed', code: text(code), message: text(message) };
}
