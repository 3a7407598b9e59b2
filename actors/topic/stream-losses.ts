import { RingcastError } from '../../core/errors.ts';
import type { History } from '../../core/history/history.ts';
import type { Limits } from '../../core/limits/limits.ts';
import type { Stamp } from '../../core/message-id.ts';
import { type Draft, isUser, type Position, type StreamTag } from '../../core/message.ts';
import { isOpeningType, statusAfter } from '../../core/streams/events.ts';
import { resetAhead } from '../../core/streams/fence.ts';
import { failureOf, fingerprintOf, type Loss } from '../../core/streams/loss.ts';
import { kindOfProducer } from '../../core/streams/producer-key.ts';
import type { TopicLink } from '../bridge/bridge.ts';
import type { Reply } from '../reply.ts';
import type { Runtime } from '../runtime.ts';
import type { Hole, Holes } from './holes.ts';
import type { OpenStreams } from './open-streams.ts';
import type { TopicAccount } from './topic-account.ts';

interface LossesDeps {
  readonly runtime: Runtime;
  readonly limits: Limits;
  readonly holes: Holes;
}

interface LossesTopic {
  readonly link: Pick<TopicLink, 'signal'>;
  readonly history: History | undefined;
  readonly position: Position;
  readonly account: Pick<TopicAccount<unknown>, 'historyRefusal'>;
  keepTicking(): void;
}

interface Appender {
  append(draft: Draft, stream: StreamTag, done: Reply<Stamp>): void;
  catchUp(done: (error?: RingcastError) => void): void;
  endStreak(): void;
}

/** Notes the holes in one topic's streams, and fails a stream whose hole cannot be filled. */
export class StreamLosses {
  readonly #deps: LossesDeps;
  readonly #actor: LossesTopic;
  readonly #streams: Appender;
  readonly #open: Pick<OpenStreams, 'ids' | 'markBroken'>;
  /** Until then the topic is followed for a stream that has a hole, and may yet open on another host. */
  #followedUntil = 0;

  constructor(
    deps: LossesDeps,
    actor: LossesTopic,
    streams: Appender,
    open: Pick<OpenStreams, 'ids' | 'markBroken'>,
  ) {
    this.#deps = deps;
    this.#actor = actor;
    this.#streams = streams;
    this.#open = open;
  }

  get isBusy(): boolean {
    return this.#deps.runtime.now() < this.#followedUntil;
  }

  /** A message was lost on its way here. Its producer waits for `done`, so that nothing later is taken for earlier. */
  lose(loss: Loss, done: () => void): void {
    if (loss.awaited === undefined) {
      this.#fail(this.#noteHole(loss));
      return done();
    }
    this.#streams.catchUp((error) => {
      const log = this.#actor.history?.stream(loss.streamId);
      // A user's ending is none to a service.
      const hasEnded = log && log.status !== 'streaming' && (isUser(loss.sender) || !isUser(log.owner));
      if (!error && hasEnded) return done();
      const after = error ? undefined : this.#actor.position;
      this.#noteHole(loss, after);
      if (after) this.#actor.link.signal({ kind: 'loss', loss, after });
      done();
    });
  }

  /** If the stream has gone on meanwhile, only the host that refused the message can tell with what. */
  hear(loss: Loss, after: Position): void {
    const { history } = this.#actor;
    if (history?.epoch === after.epoch && (history.stream(loss.streamId)?.lastOffset ?? 0) <= after.offset)
      this.#noteHole(loss, after);
  }

  /** A stream's failure goes ahead of the message, which the fence then refuses. Returns whether to refuse it here. */
  meet(draft: Draft, { id, producer }: StreamTag): boolean {
    const { holes } = this.#deps;
    const found = holes.of(draft, id) ?? [];
    const log = this.#actor.history?.stream(id);
    const reset = log && resetAhead(log.owner, draft);
    // The reset that takes a stream from its user would pass for a new attempt, and so hide the hole.
    if (reset) for (const hole of found) hole.fill(draft, true);
    if (reset && found.some(({ isFinal }) => isFinal)) this.#streams.append(reset, reset.stream!, () => {});
    let isShutOut = false;
    for (const hole of found) {
      if (isOpeningType(draft.type)) holes.delete(hole);
      else if (hole.bars(draft.type, producer)) {
        isShutOut ||= hole.shutsOut && producer === hole.loss.producer;
        this.#fail(hole);
      }
    }
    return isShutOut;
  }

  /** A message has entered a stream that has holes. */
  entered(draft: Draft, stream: StreamTag, isPast: boolean): void {
    const { holes, runtime } = this.#deps;
    // Later, since the bridge is in the middle of this entry.
    for (const hole of holes.entered(draft, stream, this.#actor.position, isPast))
      runtime.defer(() => holes.find(hole.loss) === hole && this.#fail(hole));
  }

  /**
   * A producer that waits for each answer may send the message again. But after `unavailable` a connection or a pipe
   * has more on its way already, unless the message was a connection's ending.
   */
  refused(draft: Draft, { id, producer }: StreamTag, cause: RingcastError, isUnanswered: boolean): void {
    const { topic, type, data, sender } = draft;
    const loss = { topic, streamId: id, sender, producer, cause: cause.toJSON() };
    const kind = kindOfProducer(producer);
    const isEnding = statusAfter(type) !== 'streaming';
    if (cause.code === 'stream_limit' && !isUnanswered) {
      if (kind !== 'pipe') this.#noteHole({ ...loss, awaited: fingerprintOf(type, data) });
    } else if (kind === 'pipe' || (kind === 'connection' && !isEnding)) {
      const hole = this.#noteHole(loss);
      hole.shutsOut = true;
      if (cause.code === 'stream_limit') this.#fail(hole);
      else this.#break(hole);
    }
  }

  #noteHole(loss: Loss, after?: Position): Hole {
    const { holes, limits, runtime } = this.#deps;
    const now = runtime.now();
    this.#streams.endStreak();
    // A user could so have any number of topics followed, by messages that cost it nothing.
    if (!isUser(loss.sender)) this.#followedUntil = now + limits.streamIdleTimeoutMs;
    return holes.add(loss, now + limits.streamMaxDurationMs, after);
  }

  /** The hole stays until the fence has answered, so that no message gets past a failure that was lost too. */
  #fail(hole: Hole): void {
    const { streamId, sender, producer, cause } = hole.loss;
    if (kindOfProducer(producer) === 'pipe') return this.#break(hole);
    const isOverShare = !this.#open.ids.includes(streamId) && this.#actor.account.historyRefusal(sender);
    if (hole.isSettled || isOverShare) return;
    hole.isFinal = true;
    const failure = failureOf(hole.loss, cause);
    this.#streams.append(failure, failure.stream!, (result) => {
      if (result instanceof RingcastError && result.code === 'unavailable') return this.#break(hole);
      hole.isSettled = true;
      if (!hole.shutsOut) this.#deps.holes.delete(hole);
    });
  }

  /** Has the attempt ended as soon as the bridge takes an ending, unless it is a pipe's that can be sent again. */
  #break({ loss }: Hole): void {
    const isMeant = (producer: string, id: string) => id === loss.streamId && producer === loss.producer;
    this.#open.markBroken(isMeant, this.#deps.runtime.now());
    this.#actor.keepTicking();
  }
}
