import { isOpeningType, statusAfter } from '../../core/streams/events.ts';
import { type Cause, fingerprintOf } from '../../core/streams/loss.ts';

/** Streams in further topics of one connection end by their idle timeout, not by its disconnect. */
const MAX_TOPICS = 10_000;
const MAX_UNREAD_TOPICS = 16;
const ANY_TOPIC = '';

interface Written {
  /** Some message went with no wish for an answer. */
  isUnanswered: boolean;
  /** This connection wrote the attempt's opening. */
  hasOpened: boolean;
  /** It wrote more than that. */
  hasContent: boolean;
}

/** A frame that was lost, and that does not show which stream it was part of. */
export interface UnreadFrame {
  readonly cause: Cause;
  /** Absent if it could have been for any. */
  readonly topic?: string | undefined;
  /** If so, it is not held against a producer that asks for answers: that one will miss its answer. */
  readonly mayHaveRef: boolean;
}

/** The streams that one connection is writing, and which of them a frame that was lost may have been part of. */
export class WrittenStreams {
  readonly #maxPerTopic: number;
  /** By topic and id. */
  readonly #open = new Map<string, Map<string, Written>>();
  /** By topic, the latest unread frame, until it is too long ago to have begun a stream. */
  #unread: Map<string, UnreadFrame & { until: number }> | undefined;

  constructor(maxPerTopic: number) {
    this.#maxPerTopic = maxPerTopic;
  }

  get topics(): Iterable<string> {
    return this.#open.keys();
  }

  wrote(topic: string, id: string, type: string, isUnanswered: boolean): void {
    const ids = this.#open.get(topic);
    const written = ids?.get(id) ?? { isUnanswered, hasOpened: false, hasContent: false };
    written.isUnanswered ||= isUnanswered;
    if (isOpeningType(type)) written.hasOpened = true;
    else written.hasContent = true;
    if (ids === undefined) {
      if (this.#open.size < MAX_TOPICS) this.#open.set(topic, new Map([[id, written]]));
    } else if (ids.size < this.#maxPerTopic) {
      ids.set(id, written);
    }
  }

  has(topic: string, id: string): boolean {
    return this.#open.get(topic)?.has(id) ?? false;
  }

  hasOpened(topic: string, id: string): boolean {
    return this.#open.get(topic)?.get(id)?.hasOpened ?? false;
  }

  /** Returns whether it was open. */
  ended(topic: string, id: string): boolean {
    const ids = this.#open.get(topic);
    const wasOpen = ids?.delete(id) ?? false;
    if (ids?.size === 0) this.#open.delete(topic);
    return wasOpen;
  }

  /** The open streams whose producer would not know which of its messages was lost. */
  unanswered(isMeant: (topic: string) => boolean = () => true): [topic: string, id: string][] {
    return this.#select(this.topics, (topic, { isUnanswered }) => isUnanswered && isMeant(topic));
  }

  /** Returns the open streams that the frame may have been part of. */
  missed(frame: UnreadFrame, until: number): [topic: string, id: string][] {
    const unread = (this.#unread ??= new Map<string, UnreadFrame & { until: number }>());
    const key = frame.topic !== undefined && unread.size < MAX_UNREAD_TOPICS ? frame.topic : ANY_TOPIC;
    unread.set(key, { ...frame, until });
    return this.#select(
      frame.topic === undefined ? this.topics : [frame.topic],
      (_topic, { isUnanswered, hasContent }) => isUnanswered || !hasContent || !frame.mayHaveRef,
    );
  }

  /** Why a message may not be the first of its stream, though it is the first here. An `index` of 0 shows that it is. */
  missedBefore(
    { topic, type, data }: { topic: string; type: string; data: Buffer },
    id: string,
    isUnanswered: boolean,
    now: () => number,
  ): Cause | undefined {
    const unread = this.#unread;
    if (unread === undefined || this.has(topic, id) || isOpeningType(type)) return undefined;
    for (const [key, { until }] of unread) if (until <= now()) unread.delete(key);
    if (unread.size === 0) this.#unread = undefined;
    const frame = unread.get(topic) ?? unread.get(ANY_TOPIC);
    const isSpared = frame?.mayHaveRef && !isUnanswered;
    const givesUp = statusAfter(type) === 'failed' || statusAfter(type) === 'cancelled';
    return frame && !isSpared && !givesUp && fingerprintOf(type, data).index !== 0 ? frame.cause : undefined;
  }

  #select(
    topics: Iterable<string>,
    isMeant: (topic: string, written: Written) => boolean,
  ): [topic: string, id: string][] {
    return [...topics].flatMap((topic) =>
      [...(this.#open.get(topic) ?? [])].flatMap(([id, written]): [string, string][] =>
        isMeant(topic, written) ? [[topic, id]] : [],
      ),
    );
  }
}
