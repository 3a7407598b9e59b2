import { RingcastError } from '../../core/errors.ts';
import type { History } from '../../core/history/history.ts';
import type { Limits } from '../../core/limits/limits.ts';
import { newEpoch, type Stamp } from '../../core/message-id.ts';
import { type Draft, type Position, type StreamTag, SYSTEM_SENDER } from '../../core/message.ts';
import { isDeltaType, isOpeningType, statusAfter } from '../../core/streams/events.ts';
import { fenceFailure, resetAhead } from '../../core/streams/fence.ts';
import { draftBy } from '../../core/streams/loss.ts';
import { hasLostMessage } from '../../core/streams/lost-message.ts';
import { shardOfProducer } from '../../core/streams/producer-key.ts';
import type { Signal, TopicLink } from '../bridge/bridge.ts';
import type { Mailbox } from '../mailbox.ts';
import type { StreamOutcome } from '../messages.ts';
import type { ShardObserver } from '../observer.ts';
import type { Reply } from '../reply.ts';
import { type Runtime, TICK_MS } from '../runtime.ts';
import type { Audience } from './audience.ts';
import type { HistoryBudget } from './history-budget.ts';
import type { Holes } from './holes.ts';
import { type Ending, LOG_LOST, OpenStreams, type OpenStreamsListener, outcomeOf } from './open-streams.ts';
import { Streak } from './streak.ts';
import type { StreamEviction } from './stream-eviction.ts';
import { StreamLosses } from './stream-losses.ts';
import type { TopicAccount } from './topic-account.ts';

/** How often a host with readers says so to the others. */
const WATCHED_INTERVAL_MS = 500;
/** How long streams that are going well are left alone. A pass over thousands of them stalls the shard. */
const MAX_REST_MS = 1000;
const MAX_TICK_MS = MAX_REST_MS + 2 * TICK_MS;

interface EndedBy {
  readonly sender?: string;
  readonly producer?: string;
}

export interface StreamsDeps {
  readonly mailbox: Mailbox;
  readonly runtime: Runtime;
  readonly limits: Limits;
  readonly budget: HistoryBudget;
  readonly streamEviction: StreamEviction;
  readonly holes: Holes;
  readonly observer: ShardObserver;
  readonly hostId: string;
}

/** The topic that the streams are in. */
export interface StreamsTopic {
  readonly topic: string;
  readonly link: TopicLink;
  readonly audience: Audience;
  readonly history: History | undefined;
  readonly position: Position;
  readonly account: Pick<TopicAccount<unknown>, 'openingRefusal' | 'historyRefusal' | 'payerOf' | 'wrote'>;
  follow(): void;
  sync(done: (error?: RingcastError) => void): void;
  entry(draft: Draft, stamp: Stamp): void;
  keepTicking(): void;
}

/** The part of a topic actor that admits stream messages within the limits, and ends streams. */
export class TopicStreams implements OpenStreamsListener {
  readonly #deps: StreamsDeps;
  readonly #actor: StreamsTopic;
  readonly #open: OpenStreams;
  #losses: StreamLosses | undefined;
  #streak: Streak | undefined;
  #appending = 0;
  /** Tasks that wait for the appends that were under way when they came. */
  #afterAppends: { left: number; task: () => void }[] | undefined;
  /** The stream that was last given another's place, until it opens. Its first messages may follow before that. */
  #placedId: string | undefined;
  #tickedAt = 0;
  #signalledAt = 0;

  constructor(deps: StreamsDeps, actor: StreamsTopic) {
    this.#deps = deps;
    this.#actor = actor;
    this.#open = new OpenStreams(deps.limits, this);
  }

  /** Most topics lose nothing, and so never have it made. */
  get losses(): StreamLosses {
    return (this.#losses ??= new StreamLosses(this.#deps, this.#actor, this, this.#open));
  }

  get count(): number {
    return this.#open.count;
  }

  get ids(): string[] {
    return this.#open.ids;
  }

  /** How long it needs no tick. */
  get restMs(): number {
    if (this.count === 0) return Infinity;
    return this.#actor.link.isCurrent ? Math.min(MAX_REST_MS, this.#open.restMs) : 0;
  }

  get isBusy(): boolean {
    return this.count > 0 || this.#appending > 0 || this.#losses?.isBusy === true;
  }

  hasAttempt(streamId: string, attempt: string, sender: string): boolean {
    return this.#open.hasAttempt(streamId, attempt, sender);
  }

  /** Answers once the log has all that was appended before. See `hasLostMessage`. */
  hasLost(streamId: string, producer: string, data: Buffer, reply: Reply<boolean>): void {
    const judge = (): void => {
      const log = this.#actor.history!.stream(streamId);
      if (log?.status !== 'streaming') return reply(false);
      const [first] = log.eachDelta();
      const since = (first?.timestamp ?? log.lastTimestamp) - this.#deps.limits.streamResumeGraceMs;
      reply(hasLostMessage(log, producer, data, this.#actor.link.mayHaveLost(since)));
    };
    this.catchUp((error) => (error ? reply(error) : judge()));
  }

  /** Calls back once the log has all that was appended before. */
  catchUp(done: (error?: RingcastError) => void): void {
    const task = (): void => this.#actor.sync(done);
    if (this.#appending === 0) task();
    else (this.#afterAppends ??= []).push({ left: this.#appending, task });
  }

  /** With `isUnanswered`, the producer does not wait to hear whether the message landed. */
  append(draft: Draft, stream: StreamTag, done: Reply<Stamp>, isUnanswered = false): void {
    const ends = statusAfter(draft.type) !== 'streaming';
    if (!this.#streak?.admits(draft) || this.#deps.budget.isExhausted) {
      // A producer's host follows the topic, to hear of a cancel or a retry.
      this.#actor.follow();
      if (this.#deps.holes.of(draft, stream.id) && this.losses.meet(draft, stream))
        return done(RingcastError.from(fenceFailure('lost', stream.id)));
      const refusal = ends ? undefined : this.#refusal(draft, stream);
      if (refusal?.code === 'stream_limit') this.losses.refused(draft, stream, refusal, isUnanswered);
      if (refusal) return done(refusal);
    }
    this.#appending++;
    this.#actor.link.append(draft, (result) => {
      this.#appending--;
      if (result instanceof RingcastError) {
        if (result.code === 'unavailable') this.losses.refused(draft, stream, result, isUnanswered);
      } else if (ends) this.#deps.observer.streamEnded?.(outcomeOf(draft, stream.id));
      else this.#deps.holes.landed(draft, stream);
      done(result);
      if (this.#afterAppends) this.#countAppend(this.#afterAppends);
    });
  }

  /** Every entry comes here first. Returns whether it has been kept and observed; if not, the streak is over. */
  extend(draft: Draft, stamp: Stamp): boolean {
    if (this.#streak?.extend(draft, stamp)) return true;
    this.endStreak();
    return false;
  }

  /** Call before anything but a delta changes the topic's history, or what is known of its producers. */
  endStreak(): void {
    const streak = this.#streak;
    this.#streak = undefined;
    if (streak === undefined || streak.count === 0) return;
    this.#actor.account.wrote(streak, streak.dataBytes, streak.count);
    this.#hearStreak(streak);
  }

  restore(draft: Draft, stream: StreamTag, { timestamp }: Stamp): void {
    this.observe(draft, stream, timestamp);
  }

  observe(draft: Draft, stream: StreamTag, pastAt?: number): void {
    const before = this.count;
    this.#open.observe(draft, stream, this.#deps.runtime.now(), pastAt);
    const isPast = pastAt !== undefined;
    if (this.#deps.holes.of(draft, stream.id)) this.losses.entered(draft, stream, isPast);
    else if (!isPast && isDeltaType(draft.type)) this.#beginStreak(draft, stream);
    if (this.count !== before || isOpeningType(draft.type)) this.#actor.keepTicking();
    if (this.count === before) return;
    if (stream.id === this.#placedId) this.#placedId = undefined;
    this.#deps.budget.addOpenStreams(this.count - before);
  }

  endStream(streamId: string, ending: Ending, by?: EndedBy, done: Reply<Stamp> = () => {}): void {
    const draft = endingOf(this.#actor.topic, streamId, ending, by);
    this.append(draft, draft.stream!, done);
  }

  /** In its producer's name, so that the fence refuses it if a retry has begun meanwhile. */
  endAttempt(streamId: string, producer: string, ending: Ending): void {
    this.endStream(streamId, ending, { producer }, (result) => {
      if (!(result instanceof RingcastError) || result.code === 'unavailable') return;
      this.#actor.sync((error) => !error && this.#open.isBroken(streamId) && this.#endHere(streamId));
    });
  }

  reconcile(whole: readonly string[], orphaned: readonly string[]): void {
    this.endStreak();
    const now = this.#deps.runtime.now();
    this.#open.markBroken((_producer, id) => !whole.includes(id), now);
    this.#open.abandon((_producer, id) => orphaned.includes(id), now, 'unheard');
    this.#actor.keepTicking();
    if (this.ids.some((id) => this.#open.isBroken(id))) this.#open.tick(now);
  }

  /** Ends those of the streams that history has lost: their readers would otherwise wait for ever. */
  endLost(streamIds: readonly string[]): void {
    for (const id of streamIds) {
      if (this.#actor.history?.stream(id) !== undefined) continue;
      this.endStream(id, LOG_LOST);
    }
  }

  /** Before an erasure, which their producers would take for a loss, and mend. */
  endResumable(done: () => void): void {
    const ids = this.#open.resumableIds;
    let left = ids.length;
    if (left === 0) done();
    for (const id of ids) this.endStream(id, LOG_LOST, undefined, () => --left === 0 && done());
  }

  tellProducer(producer: string, outcome: StreamOutcome): void {
    const to = shardOfProducer(producer, this.#deps.hostId);
    if (to !== undefined) this.#deps.mailbox.send(to, { kind: 'streamOver', producer, outcome });
  }

  interrupt(streamId: string, producer: string): void {
    const { code, message } = fenceFailure('lost', streamId);
    const stream = { topic: this.#actor.topic, stream_id: streamId };
    this.tellProducer(producer, { ...stream, status: 'failed', code, message, isInterruption: true });
  }

  alive(streamId: string): void {
    this.hear({ kind: 'alive', streamId });
    this.#actor.link.signal({ kind: 'alive', streamId });
  }

  hear(signal: Exclude<Signal, { kind: 'update' | 'loss' }>): void {
    const now = this.#deps.runtime.now();
    if (signal.kind === 'alive') this.#open.alive(signal.streamId, now);
    else this.#open.watched(now + WATCHED_INTERVAL_MS * 2);
  }

  abandon(isGone: (producer: string) => boolean): void {
    this.endStreak();
    this.#open.abandon(isGone, this.#deps.runtime.now(), 'left');
    this.#actor.keepTicking();
  }

  tick(now: number): void {
    const elapsedMs = Math.min(now - this.#tickedAt, MAX_TICK_MS);
    this.#tickedAt = now;
    if (this.#streak) this.#hearStreak(this.#streak);
    if (!this.#actor.link.isCurrent) return this.#open.excuse(elapsedMs);
    if (this.#open.mindsWatchers && this.#actor.audience.readers > 0) {
      this.#open.watched(now);
      if (now - this.#signalledAt >= WATCHED_INTERVAL_MS) {
        this.#signalledAt = now;
        this.#actor.link.signal({ kind: 'watched' });
      }
    }
    this.#open.tick(now);
  }

  #beginStreak(draft: Draft, stream: StreamTag): void {
    const log = this.#actor.history?.latestStream;
    if (log?.id === stream.id)
      this.#streak = new Streak(draft, stream, log, this.#deps.limits.streamMaxBytes);
  }

  #hearStreak(streak: Streak): void {
    if (streak.hasNews) this.#open.alive(streak.stream.id, this.#deps.runtime.now());
    streak.hasNews = false;
  }

  #countAppend(waiting: { left: number; task: () => void }[]): void {
    const still = waiting.filter((each) => --each.left > 0);
    this.#afterAppends = still.length > 0 ? still : undefined;
    for (const { left, task } of waiting) if (left === 0) task();
  }

  /** The stream has ended, and its ending was lost with the rest. Readers here still need one. */
  #endHere(streamId: string): void {
    const { history, topic } = this.#actor;
    const { runtime } = this.#deps;
    const log = history?.stream(streamId);
    this.endStreak();
    if (log) history!.dropStream(log);
    this.#actor.entry(endingOf(topic, streamId, LOG_LOST), {
      epoch: newEpoch(runtime.random),
      offset: 0,
      timestamp: runtime.now(),
    });
  }

  #refusal(draft: Draft, { id }: StreamTag): RingcastError | undefined {
    const { limits } = this.#deps;
    const { history, account } = this.#actor;
    const log = history?.stream(id);
    if (log === undefined || isOpeningType(draft.type) || resetAhead(log.owner, draft))
      return log?.status === 'streaming'
        ? undefined
        : (account.openingRefusal(draft.sender) ?? this.#openingRefusal(draft, id));
    if (log.status !== 'streaming') return undefined;

    const tooLarge = log.contentBytes + draft.data.length > limits.streamMaxBytes;
    const overShare = account.historyRefusal(draft.sender);
    if (!tooLarge && !overShare && this.#findsMemory(draft)) return undefined;
    const message = tooLarge
      ? `The stream passed the limit of ${limits.streamMaxBytes} bytes`
      : (overShare?.message ?? 'The server has no memory left for open streams');
    this.endStream(id, { type: 'stream.error', code: 'stream_too_large', message });
    return new RingcastError('stream_too_large', message);
  }

  #openingRefusal(draft: Draft, id: string): RingcastError | undefined {
    const { limits, budget, streamEviction } = this.#deps;
    const refuse = (message: string): RingcastError => new RingcastError('stream_limit', message, 1000);
    if (this.count >= limits.streamMaxOpenPerTopic)
      return refuse(`A topic may have ${limits.streamMaxOpenPerTopic} open streams`);
    if (!this.#findsMemory(draft)) return refuse('The server has no memory left for open streams');
    if (budget.openStreams < limits.streamMaxOpen || id === this.#placedId) return undefined;
    if (!streamEviction.freePlace(this.#actor.account.payerOf(draft)))
      return refuse(`The server may have ${limits.streamMaxOpen} open streams`);
    this.#placedId = id;
    return undefined;
  }

  #findsMemory(draft: Draft): boolean {
    const { budget, streamEviction } = this.#deps;
    return (
      !budget.isExhausted || streamEviction.freeBytes(this.#actor.account.payerOf(draft), draft.data.length)
    );
  }
}

function endingOf(topic: string, id: string, { type, ...fields }: Ending, by: EndedBy = {}): Draft {
  const { sender = SYSTEM_SENDER, producer = '' } = by;
  return draftBy({ topic, streamId: id, sender, producer }, type, fields);
}
