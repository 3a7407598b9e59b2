import { addCount } from '../../core/counts.ts';
import { RingcastError } from '../../core/errors.ts';
import type { Session } from '../session.ts';
import { Registrations } from './registrations.ts';
import { CallQueue, type CallQueueOwner } from './call-queue.ts';
import type { PartitionState } from './operations.ts';
import { RefreshQueue } from './refresh-queue.ts';
import type { BridgeSetup } from './setup.ts';
import { SpoolReader } from './spool-reader.ts';

const MAX_RENEWAL_INTERVAL_MS = 1000;
const CHANNELS_AT_A_TIME = 1000;
const TOPIC_CHANNEL = 't:';
const SPOOL_CHANNEL = 'q:';

/** Something that reads a channel of the partition, and can make up for what it missed. */
export interface Listening {
  /** Whether to catch up also when another host has gone. */
  readonly mindsDepartures?: boolean;
  published(payload: Buffer): void;
  /** The session was lost, or Redis's data. */
  doubt(): void;
  /** Redis answers: if behind, catch up now. */
  proceed(): void;
}

export interface TopicListening extends Listening {
  readonly topic: string;
  /** Its writer has had a claim just now, which has done all that a refresh would, and which that would revoke. */
  readonly isClaimed: boolean;
}

/** One shard's dealings with one slot's worth of topics: its calls, its lease, and what it listens to there. */
export class Partition implements CallQueueOwner {
  /** How all its keys and channels begin. */
  readonly base: string;
  readonly holder: string;
  readonly queue: CallQueue;
  readonly registrations: Registrations;
  readonly spool: SpoolReader;
  state: PartitionState | undefined;
  bulletins: { readonly isCurrent: boolean } | undefined;
  readonly #setup: BridgeSetup;
  readonly #renewalIntervalMs: number;
  /** By the channel's name after `base`. */
  readonly #listening = new Map<string, Listening>();
  readonly #subscriptionChanges = new Map<string, boolean>();
  /** For each that is catching up, the time up to which it had everything. */
  readonly #behind = new Map<Listening, number>();
  /** How many are behind since each time. Those of one outage share theirs, so there are few. */
  readonly #behindCounts = new Map<number, number>();
  readonly #refreshQueue = new RefreshQueue<TopicListening>();
  #session: Session | undefined;
  #isAnswering = false;
  #heardUntil = Date.now() - 1;
  #heardAt = 0;
  #renewAt = 0;
  #isRenewing = false;
  #isResigning = false;
  #heldUntil = 0;

  constructor(base: string, setup: BridgeSetup) {
    this.base = base;
    this.holder = setup.terms.holder;
    this.#setup = setup;
    this.#renewalIntervalMs = Math.min(MAX_RENEWAL_INTERVAL_MS, setup.terms.leaseMs / 5);
    this.queue = new CallQueue(base, setup, this);
    this.registrations = new Registrations(this.queue);
    this.spool = new SpoolReader(this.holder, this.queue);
    this.listen(SPOOL_CHANNEL + this.holder, this.spool);
  }

  get isReady(): boolean {
    return (
      this.#isAnswering &&
      this.#setup.runningMs - this.queue.answeredAt < this.#renewalIntervalMs + this.#setup.timeoutMs
    );
  }

  /** Whether Redis has answered as lately as it does when all is well. */
  get isHeard(): boolean {
    return this.#isAnswering && performance.now() - this.#heardAt < this.#renewalIntervalMs * 1.5;
  }

  /**
   * With a new session, topics wait until the orders that were missed have been carried out. Not for ever, since the
   * bulletins' partition may be down alone, and then nobody can give any.
   */
  get isHeld(): boolean {
    if (this.bulletins?.isCurrent) this.#heldUntil = 0;
    return this.#setup.runningMs < this.#heldUntil;
  }

  /** A time up to which everything that is listened to has been handed over. */
  get settledAt(): number {
    return Math.min(this.#heardUntil, ...this.#behindCounts.keys());
  }

  listen(channel: string, listening: Listening): void {
    this.#listening.set(channel, listening);
    this.#changeSubscription(channel, true);
  }

  unlisten(channel: string): void {
    this.caughtUp(this.#listening.get(channel)!);
    this.#listening.delete(channel);
    this.#changeSubscription(channel, false);
  }

  follow(follower: TopicListening): void {
    this.listen(TOPIC_CHANNEL + follower.topic, follower);
    this.#refreshQueue.add(follower);
  }

  unfollow(follower: TopicListening): void {
    this.unlisten(TOPIC_CHANNEL + follower.topic);
    this.#refreshQueue.delete(follower);
    this.queue.request(
      'unfollow',
      () => [follower.topic],
      () => {},
    );
  }

  fellBehind(listening: Listening): void {
    if (this.#behind.has(listening)) return;
    this.#behind.set(listening, this.#heardUntil);
    addCount(this.#behindCounts, this.#heardUntil, 1);
  }

  behindSince(listening: Listening): number {
    return this.#behind.get(listening) ?? this.#heardUntil;
  }

  caughtUp(listening: Listening): void {
    const since = this.behindSince(listening);
    if (this.#behind.delete(listening)) addCount(this.#behindCounts, since, -1);
  }

  /** Runs `task` as of an earlier time, so that the followers it makes are owed what has come since. */
  backdated(since: number, task: () => void): void {
    const heardUntil = this.#heardUntil;
    this.#heardUntil = since;
    task();
    this.#heardUntil = heardUntil;
  }

  published(channel: string, payload: Buffer): void {
    this.#listening.get(channel)?.published(payload);
  }

  assign(session: Session | undefined): void {
    this.#session = session;
    this.#isAnswering = false;
    this.#subscriptionChanges.clear();
    for (const [channel, listening] of this.#listening) {
      this.#subscriptionChanges.set(channel, true);
      listening.doubt();
    }
    this.#heldUntil = this.#setup.runningMs + this.#setup.timeoutMs;
    if (session) this.#renew();
    this.queue.wake();
  }

  prepare(): Session | undefined {
    const session = this.#session;
    if (session === undefined || this.#subscriptionChanges.size === 0) return session;
    for (const subscribed of [true, false]) {
      const channels = [...this.#subscriptionChanges]
        .filter(([, wanted]) => wanted === subscribed)
        .map(([name]) => this.base + name);
      for (let at = 0; at < channels.length; at += CHANNELS_AT_A_TIME)
        session.setSubscribed(channels.slice(at, at + CHANNELS_AT_A_TIME), subscribed);
    }
    this.#subscriptionChanges.clear();
    return session;
  }

  /** Whether topics that had messages after this time may have left no trace. See `TopicLink.mayHaveLost` for 0. */
  hasForgotten(since: number): boolean {
    return since > 0 && since < this.state!.forgottenUntil;
  }

  answered(state: PartitionState): void {
    const before = this.state ?? state;
    const wasAnswering = this.#isAnswering;
    const hasLostData =
      state.generation !== before.generation || state.directorySince !== before.directorySince;
    const hasLostHolder = state.departures !== before.departures;
    this.state = state;
    this.#isAnswering = true;
    this.#heardAt = performance.now();
    if (hasLostData) this.registrations.doubtAll();
    if (hasLostData || hasLostHolder)
      for (const listening of this.#listening.values())
        if (hasLostData || listening.mindsDepartures) listening.doubt();
    this.#heardUntil = state.now - 1;
    if (hasLostData || hasLostHolder || !wasAnswering) this.#mend();
  }

  tick(): void {
    this.queue.expire(this.#setup.runningMs);
    this.queue.releaseIdleClaims();
    if (performance.now() >= this.#renewAt) this.#renew();
  }

  /** Sends what is queued, and gives up the lease, so that the other hosts need not wait for it to end. */
  async resign(): Promise<void> {
    this.#isResigning = true;
    this.queue.stopClaiming();
    if (this.#session === undefined) return;
    do await this.queue.ask('barrier');
    while (!this.queue.isEmpty);
    for (let hasMore = 1; hasMore === 1;) {
      const answer = await this.queue.ask('resign');
      hasMore = answer[0];
      for (const topic of answer[1]) this.#setup.host.vacated(String(topic));
    }
  }

  #renew(): void {
    if (this.#isRenewing || this.#isResigning) return;
    this.#isRenewing = true;
    this.#renewAt = performance.now() + this.#renewalIntervalMs;
    this.queue.request(
      'renew',
      () => [],
      (answer) => {
        this.#isRenewing = false;
        if (answer instanceof RingcastError) return;
        const [hadLease, hasMore, vacated] = answer;
        if (hadLease === 0) this.registrations.doubtAll();
        for (const topic of vacated) this.#setup.host.vacated(String(topic));
        // Reading each topic now and then finds a lost last message, and keeps its keys alive.
        for (const follower of this.#refreshQueue.takeDue()) if (!follower.isClaimed) follower.doubt();
        this.#mend();
        if (hasMore === 1) this.#renew();
      },
    );
  }

  #mend(): void {
    this.registrations.refresh();
    for (const listening of [...this.#behind.keys()]) listening.proceed();
  }

  #changeSubscription(channel: string, subscribed: boolean): void {
    if (this.#session === undefined) return;
    this.#subscriptionChanges.set(channel, subscribed);
    this.queue.wake();
  }
}
