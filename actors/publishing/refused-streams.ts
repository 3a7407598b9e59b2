import { RingcastError } from '../../core/errors.ts';
import type { Stamp } from '../../core/message-id.ts';
import type { Draft } from '../../core/message.ts';
import { isOpeningType } from '../../core/streams/events.ts';
import type { Reply } from '../reply.ts';

/**
 * The streams of which one request had a message refused. A batch's sender hears of that too late to hold back the
 * rest of the stream, so the rest is refused too.
 */
export class RefusedStreams {
  readonly #causes = new Map<string, RingcastError>();

  /** Returns whether it is the stream's first. */
  add(topic: string, id: string, cause: RingcastError): boolean {
    const isFirst = !this.#causes.has(`${topic} ${id}`);
    if (isFirst) this.#causes.set(`${topic} ${id}`, cause);
    return isFirst;
  }

  /** Throws for a message that would follow a hole. Otherwise returns where its answer is to go. */
  admit({ topic, type }: Draft, id: string, reply: Reply<Stamp>): Reply<Stamp> {
    if (isOpeningType(type)) this.#causes.delete(`${topic} ${id}`);
    const cause = this.#causes.get(`${topic} ${id}`);
    if (cause && type !== 'stream.error' && type !== 'stream.cancelled') {
      const message = `An earlier message of the stream was refused: ${cause.message}`;
      throw new RingcastError(cause.code, message, cause.retryAfterMs);
    }
    return (result) => {
      if (result instanceof RingcastError) this.add(topic, id, result);
      reply(result);
    };
  }
}
