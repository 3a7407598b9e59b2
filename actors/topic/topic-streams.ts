import { RingcastError } from '../../core/errors.ts';
import type { Stamp } from '../../core/message-id.ts';
import { type Draft, draftOf, jsonBytes, type StreamTag, SYSTEM_SENDER } from '../../core/message.ts';
import { isOpeningType, statusAfter } from '../../core/streams/events.ts';
import type { Signal } from '../bridge/bridge.ts';
import type { Reply } from '../mailbox.ts';
import type { StreamOutcome } from '../messages.ts';
import type { Shard } from '../shard.ts';
import { type Ending, OpenStreams, type OpenStreamsListener, outcomeOf } from './open-streams.ts';
import type { TopicActor } from './topic-actor.ts';

/** How often a host with readers says so to the others. */
const WATCHED_INTERVAL_MS = 500;

/** The part of a topic actor that admits stream messages within the limits, and ends streams. */
export class TopicStreams implements OpenStreamsListener {
  readonly #shard: Shard;
  readonly #actor: TopicActor;
  readonly #open: OpenStreams;
  #appending = 0;
  #signalledAt = 0;

  constructor(shard: Shard, actor: TopicActor) {
    this.#shard = shard;
    this.#actor = actor;
    this.#open = new OpenStreams(shard.limits, this);
  }

  get count(): number {
    return this.#open.count;
  }

  get ids(): string[] {
    return this.#open.ids;
  }

  get isBusy(): boolean {
    return this.count > 0 || this.#appending > 0;
  }

  append(draft: Draft, stream: StreamTag, done: Reply<Stamp>): void {
    // A producer's host follows the topic, to hear of a cancel or a retry.
    this.#actor.follow();
    const ends = statusAfter(draft.type) !== 'streaming';
    const refusal = ends ? undefined : this.#refusal(draft, stream);
    if (refusal) return done(refusal);
    this.#appending++;
    this.#actor.link.append(draft, (result) => {
      this.#appending--;
      if (ends && !(result instanceof RingcastError))
        this.#shard.observer.streamEnded?.(outcomeOf(draft, stream.id));
      done(result);
    });
  }

  observe(draft: Draft, stream: StreamTag): void {
    const before = this.count;
    this.#open.observe(draft, stream, this.#shard.runtime.now());
    if (this.count === before) return;
    this.#shard.topics.budget.addOpenStreams(this.count - before);
    this.#shard.topics.keepTicking(this.#actor);
  }

  endStream(streamId: string, ending: Ending, sender = SYSTEM_SENDER, done: Reply<Stamp> = () => {}): void {
    const { type, ...fields } = ending;
    const stream = { id: streamId, producer: '', cancelUnwatchedMs: 0 };
    const data = jsonBytes({ stream_id: streamId, ...fields });
    this.append(draftOf(this.#actor.topic, type, data, sender, { stream }), stream, done);
  }

  /** Ends those of the streams that history has lost: their readers would otherwise wait for ever. */
  endLost(streamIds: readonly string[]): void {
    for (const id of streamIds) {
      if (this.#actor.history?.stream(id) !== undefined) continue;
      this.endStream(id, { type: 'stream.error', code: 'unavailable', message: "The stream's log was lost" });
    }
  }

  tellProducer(producer: string, outcome: StreamOutcome): void {
    const to = this.#shard.producers.shardOf(producer);
    if (to !== undefined) this.#shard.mailbox.send(to, { kind: 'streamOver', producer, outcome });
  }

  alive(streamId: string): void {
    this.hear({ kind: 'alive', streamId });
    this.#actor.link.signal({ kind: 'alive', streamId });
  }

  hear(signal: Signal): void {
    const now = this.#shard.runtime.now();
    if (signal.kind === 'alive') this.#open.alive(signal.streamId, now);
    else this.#open.watched(now + WATCHED_INTERVAL_MS * 2);
  }

  abandon(isGone: (producer: string) => boolean): void {
    this.#open.abandon(isGone, this.#shard.runtime.now());
  }

  tick(now: number): void {
    if (this.#open.mindsWatchers && this.#actor.audience.readers > 0) {
      this.#open.watched(now);
      if (now - this.#signalledAt >= WATCHED_INTERVAL_MS) {
        this.#signalledAt = now;
        this.#actor.link.signal({ kind: 'watched' });
      }
    }
    this.#open.tick(now);
  }

  #refusal(draft: Draft, { id }: StreamTag): RingcastError | undefined {
    const { limits, topics } = this.#shard;
    const log = this.#actor.history?.stream(id);
    if (log === undefined || isOpeningType(draft.type))
      return log?.status === 'streaming' ? undefined : this.#openingRefusal();
    if (log.status !== 'streaming') return undefined;

    const tooLarge = log.contentBytes + draft.data.length > limits.streamMaxBytes;
    if (!tooLarge && !topics.budget.isExhausted) return undefined;
    const message = tooLarge
      ? `The stream passed the limit of ${limits.streamMaxBytes} bytes`
      : 'The server has no memory left for open streams';
    this.endStream(id, { type: 'stream.error', code: 'stream_too_large', message });
    return new RingcastError('stream_too_large', message);
  }

  #openingRefusal(): RingcastError | undefined {
    const { limits, topics } = this.#shard;
    const refuse = (message: string): RingcastError => new RingcastError('stream_limit', message, 1000);
    if (this.count >= limits.streamMaxOpenPerTopic)
      return refuse(`A topic may have ${limits.streamMaxOpenPerTopic} open streams`);
    if (topics.budget.openStreams >= limits.streamMaxOpen)
      return refuse(`The server may have ${limits.streamMaxOpen} open streams`);
    return topics.budget.isExhausted ? refuse('The server has no memory left for open streams') : undefined;
  }
}
