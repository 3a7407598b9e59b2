import type { Shard } from '../../actors/shard.ts';
import type { RingcastError } from '../../core/errors.ts';
import type { Draft } from '../../core/message.ts';
import { isOpeningType, statusAfter } from '../../core/streams/events.ts';
import { breakOf, type Cause, fingerprintOf } from '../../core/streams/loss.ts';
import { failureIn, type IngressStream, writerOf } from './draft.ts';
import { HeardStreams } from './heard-streams.ts';

const LINK_LOST: Cause = { code: 'unavailable', message: 'no host was listening to its Redis channel' };

export interface Entering {
  readonly draft: Draft;
  /** The event by itself, for when its stream refuses it: that may have timed out, or be one too many. */
  readonly plain?: Draft | undefined;
  /** No backend published it, so nothing is dropped if it is refused. */
  readonly isOurs?: boolean;
  /** Asks the topic, once all before it has entered, and resolves to what is to enter in its place. */
  readonly check?: () => Promise<Entering[]>;
}

/** Sees to it that no stream completes of which ingress has dropped or missed a message. */
export class StreamGuard {
  readonly #shard: Pick<Shard, 'mailbox' | 'runtime' | 'limits'>;
  readonly #heard: HeardStreams;
  #joinedAt = 0;
  /** When a time ended in which no host was listening. */
  #gapEndedAt = 0;

  constructor(shard: Pick<Shard, 'mailbox' | 'runtime' | 'limits'>) {
    this.#shard = shard;
    this.#heard = new HeardStreams(shard.limits.streamIdleTimeoutMs);
  }

  /** Returns what is to enter for a message of this stream. */
  pass(stream: IngressStream, entering: Entering): Entering[] {
    const { runtime, limits } = this.#shard;
    const now = runtime.now();
    const { type } = entering.draft;
    const known = isOpeningType(type) ? undefined : this.#heard.get(stream, now);
    const mayLackStart = (since: number): boolean =>
      known === undefined && !isOpeningType(type) && now - since < limits.streamIdleTimeoutMs;
    const isDoubted = known?.isDoubted ?? mayLackStart(this.#joinedAt);
    const isLost = known?.isLost ?? false;
    if (statusAfter(type) === 'streaming') this.#heard.add({ ...stream, heardAt: now, isDoubted, isLost });
    else this.#heard.delete(stream);

    const completes = type === 'message.complete';
    // It would enter by itself, and tell the dialect's readers that all went well.
    if (completes && isLost && entering.plain) return [];
    const steps = [
      completes && isDoubted ? { ...entering, check: () => this.#judge(stream, entering) } : entering,
    ];
    const gapEndedAt = this.#gapEndedAt;
    if (!mayLackStart(gapEndedAt)) return steps;
    const mark = markOf(stream);
    const check = async () => ((await this.#beganBefore(gapEndedAt, stream, entering.draft)) ? [mark] : []);
    return [{ ...mark, check }, ...steps];
  }

  /** Returns the failures for a payload that was dropped. Without a stream to hold it against, it could be any's. */
  drop(
    topic: string,
    named: IngressStream | undefined,
    isSure: boolean,
    cause: Cause,
    key: string,
  ): Entering[] {
    const now = this.#shard.runtime.now();
    const open = isSure || (named && this.#heard.get(named, now)) ? [] : this.#heard.list(now, topic);
    return [...open, ...(named ? [named] : [])].flatMap((stream): Entering[] => {
      if (this.#heard.get(stream, now)?.isLost) return [];
      this.#heard.add({ ...stream, heardAt: now, isDoubted: false, isLost: true });
      return [{ draft: failureIn(stream, cause, `${key}:${stream.id}`), isOurs: true }];
    });
  }

  /** This host listens again. Returns the marks for the streams that may have lost messages meanwhile. */
  join(wasGap: boolean): Entering[] {
    this.#joinedAt = this.#shard.runtime.now();
    const streams = this.#heard.list(this.#joinedAt);
    for (const stream of streams) stream.isDoubted = true;
    if (!wasGap) return [];
    this.#gapEndedAt = this.#joinedAt;
    return streams.map(markOf);
  }

  /** By its log, which may be an earlier host's; or, with none, by its `index`. */
  async #beganBefore(time: number, { topic, id }: IngressStream, { type, data }: Draft): Promise<boolean> {
    try {
      const [first] = await this.#shard.mailbox.askTopic({ ask: 'streamLog', topic, streamId: id });
      return first!.timestamp < time;
    } catch (error) {
      if ((error as RingcastError).code !== 'not_found') throw error;
      return fingerprintOf(type, data).index > 1;
    }
  }

  async #judge(stream: IngressStream, ending: Entering): Promise<Entering[]> {
    const { topic, streamId, producer } = writerOf(stream);
    const { data, idempotencyKey } = ending.draft;
    const query = { topic, streamId, producer, data: data.toString() };
    if (!(await this.#shard.mailbox.askTopic({ ask: 'hasLost', ...query }))) return [ending];
    return [{ draft: failureIn(stream, LINK_LOST, idempotencyKey), isOurs: true }];
  }
}

function markOf(stream: IngressStream): Entering {
  return { draft: breakOf(writerOf(stream)), isOurs: true };
}
