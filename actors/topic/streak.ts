import type { Stamp } from '../../core/message-id.ts';
import { type Draft, isSameTag, isUser, type StreamTag } from '../../core/message.ts';
import type { StreamLog } from '../../core/streams/stream-log.ts';

/**
 * A topic's latest messages, while they are one producer's deltas of one stream. What was settled for the first
 * holds for the rest, which so go straight to the stream's text. With thousands of streams on a shard, each
 * object that a delta is spared is a cache miss.
 */
export class Streak {
  readonly stream: StreamTag;
  readonly sender: string;
  /** The deltas after the first, which have not been accounted for. */
  count = 0;
  dataBytes = 0;
  /** Set by each delta, for whoever watches the producer for silence. */
  hasNews = false;
  readonly #type: string;
  readonly #deltas: StreamLog['deltas'];
  /** What the stream could still take after the first. A user has none, as its share is asked about each time. */
  readonly #roomBytes: number;

  constructor({ type, sender }: Draft, stream: StreamTag, log: StreamLog, maxBytes: number) {
    this.stream = stream;
    this.sender = sender;
    this.#type = type;
    this.#deltas = log.deltas;
    this.#roomBytes = isUser(sender) ? 0 : maxBytes - log.contentBytes;
  }

  /** Whether it is one more, and surely within the stream's limit. */
  admits(draft: Draft): boolean {
    return this.#continues(draft) && this.dataBytes + draft.data.length <= this.#roomBytes;
  }

  /** Keeps it in history, if it is one more and that takes no more memory. */
  extend(draft: Draft, { offset, timestamp }: Stamp): boolean {
    if (!this.#continues(draft) || draft.ends !== undefined || offset === 0) return false;
    if (!this.#deltas.extend(draft, offset, timestamp)) return false;
    this.count++;
    this.dataBytes += draft.data.length;
    return (this.hasNews = true);
  }

  #continues({ type, sender, stream }: Draft): boolean {
    return isSameTag(this.stream, stream) && type === this.#type && sender === this.sender;
  }
}
