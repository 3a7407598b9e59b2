import { type Draft, isSameTag, type StreamTag } from '../../core/message.ts';

/** What a stream's deltas have alike. The epoch is empty on their way to the topic. */
export interface Head extends Pick<Draft, 'topic' | 'type' | 'sender' | 'ttl' | 'stream'> {
  readonly epoch: string;
}

/** What a head takes besides its texts. */
const HEAD_BYTES = 200;
/** After so many deltas all heads are forgotten, and with them those of the streams that have ended. */
const DELTAS_PER_ROUND = 100_000;

/**
 * The heads that the reader of a ring has been sent, one for each topic. A delta with the same goes by its
 * number: writing and looking up six texts would be a third of all that it costs outside the kernel.
 */
export class SentHeads {
  readonly #maxBytes: number;
  readonly #byTopic = new Map<string, Head & { readonly slot: number }>();
  #slots = 0;
  #sizeBytes = 0;
  #deltas = 0;

  constructor(maxBytes: number) {
    this.#maxBytes = maxBytes;
  }

  /** The slot that holds this delta's head, or -1. */
  find({ topic, type, sender, ttl }: Draft, stream: StreamTag, epoch: string): number {
    if (++this.#deltas > DELTAS_PER_ROUND) this.#forget();
    const head = this.#byTopic.get(topic);
    if (head === undefined || !isSameTag(stream, head.stream)) return -1;
    const isSame = head.type === type && head.sender === sender && head.ttl === ttl && head.epoch === epoch;
    return isSame ? head.slot : -1;
  }

  /** Returns the slot that the reader is to keep it in. After a slot of 0, the reader needs none of the others. */
  add({ topic, type, sender, ttl }: Draft, stream: StreamTag, epoch: string): number {
    this.#sizeBytes += HEAD_BYTES + topic.length + sender.length + stream.id.length + stream.producer.length;
    if (this.#sizeBytes > this.#maxBytes) this.#forget();
    const slot = this.#slots++;
    this.#byTopic.set(topic, { topic, type, sender, ttl, stream, epoch, slot });
    return slot;
  }

  #forget(): void {
    this.#byTopic.clear();
    this.#slots = this.#sizeBytes = this.#deltas = 0;
  }
}
