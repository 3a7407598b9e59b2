import { RingcastError } from '../../core/errors.ts';
import type { History } from '../../core/history/history.ts';
import { newEpoch, type Stamp } from '../../core/message-id.ts';
import { countOf, type Draft, draftOf, isSameTag, jsonBytes, type StreamTag } from '../../core/message.ts';
import { isDeltaType, statusAfter } from '../../core/streams/events.ts';
import {
  admit,
  type Fence,
  fenceFromLog,
  isEarlyStop,
  resetAhead,
  withoutAttempt,
} from '../../core/streams/fence.ts';
import type { Reply } from '../reply.ts';
import type { MarkerMove, TopicLink, TopicListener } from './bridge.ts';
import type { LoadedLog, LogSource, TopicJournal } from './journal.ts';
import type { LocalState } from './local-state.ts';

/** One topic of a host that stands alone, which is ordered in memory and at once. */
export class LocalLink implements TopicLink, LogSource {
  readonly #state: LocalState;
  readonly #topic: string;
  readonly #listener: TopicListener;
  #epoch = '';
  #offset = 0;
  #timestamp = 0;
  #occupied = false;
  #openStreams: Map<string, Fence> | undefined;
  #journal: TopicJournal | undefined;
  /** Whose delta was the last that a fence admitted. Until a fence is asked again, it would admit the next too. */
  #ticket: StreamTag | undefined;
  #ticketSender = '';

  constructor(state: LocalState, topic: string, listener: TopicListener) {
    this.#state = state;
    this.#topic = topic;
    this.#listener = listener;
  }

  get isCurrent(): boolean {
    return true;
  }

  get willBeAnnounced(): boolean {
    return true;
  }

  get history(): History {
    return this.#listener.history!;
  }

  mayHaveLost(since: number): boolean {
    return this.#state.mayHaveLost(this.#topic, since);
  }

  append(draft: Draft, done: Reply<Stamp>): void {
    const { runtime } = this.#state;
    const now = runtime.now();
    if (this.#hasTicket(draft)) return done(this.#enter(draft, now));
    if (this.#epoch === '') this.#restart();
    const key = draft.idempotencyKey && `${this.#topic} ${draft.sender} ${draft.idempotencyKey}`;
    const first = key && this.#state.receipt(key, now);
    if (first) return done(first);

    const { stream } = draft;
    const fence = stream && this.fenceOf(stream.id);
    if (stream && !fence && isEarlyStop(draft, stream)) return this.#holdStop(draft, stream, now, done);
    const reset = fence && resetAhead(fence.owner, draft);
    if (reset)
      return this.append(reset, (result) =>
        result instanceof RingcastError ? done(result) : this.append(draft, done),
      );
    const admitted = stream ? this.#admit(fence, draft, stream) : draft;
    if (admitted instanceof RingcastError) return done(admitted);
    const stamp = this.#enter(admitted, now);
    if (key) this.#state.keepReceipt(draft.sender, key, stamp);
    if (stream && !fence && statusAfter(draft.type) === 'streaming') this.#releaseStop(stream, now);
    if (stream?.producer === '' && draft.type === 'stream.cancelled') return this.#confirmSaved(stamp, done);
    // A crash must not bring back the last attempt's ending, at which a stop of this one would do nothing.
    if (admitted.type === 'stream.reset') this.#state.journal?.hurry(this.#topic, () => {});
    done(stamp);
  }

  sync(done: () => void): void {
    if (this.#epoch === '') this.#restart();
    done();
  }

  setReaders(count: number): void {
    if (this.#occupied !== count > 0) this.#listener.occupancy((this.#occupied = count > 0));
  }

  marker({ reader, markId, by }: MarkerMove, done: Reply<string | undefined>): void {
    done(this.#state.marker(by ?? reader, `${this.#topic} ${reader}`, markId));
  }

  erase(done: (error?: RingcastError) => void): void {
    const { journal } = this.#state;
    this.close();
    this.#restart();
    this.#listener.openStreams([], []);
    if (journal) journal.purge(done);
    else done();
  }

  close(): void {
    this.#journal?.clear();
    if (this.#offset > 0)
      this.#state.retired.add(this.#topic, this.#timestamp, this.#listener.account?.tenant);
  }

  begin(epoch: string): void {
    this.#epoch = epoch;
    this.#offset = 0;
    this.#openStreams = this.#ticket = undefined;
    this.#listener.restart(epoch);
  }

  fenceOf(streamId: string): Fence | undefined {
    const fence = this.#openStreams?.get(streamId) ?? this.#state.endedFence(this.#endedKey(streamId));
    const log = fence ? undefined : this.history.stream(streamId);
    return log && log.status !== 'streaming' ? fenceFromLog(log) : fence;
  }

  unfollow(): void {}
  shareMember(): void {}
  memberSeen(): void {}
  withdrawMember(): void {}
  signal(): void {}

  #restart(): void {
    const { journal, loaded } = this.#state.journal?.follow(this.#topic, this) ?? {};
    this.#journal = journal;
    if (loaded) return this.#takeUp(loaded);
    this.begin(newEpoch(this.#state.runtime.random));
    const retiredAt = this.#state.retired.lastMessageAt(this.#topic);
    if (retiredAt !== undefined) this.#listener.skip(0, retiredAt, false);
  }

  /** Goes on from a saved log. After a crash an open stream may lack its end, so it can only fail or be sent anew. */
  #takeUp({ priorEpochs, isWhole, streams }: LoadedLog): void {
    this.#offset = this.history.offset;
    this.#timestamp = this.history.timestamp;
    const openings: Draft[] = [];
    for (const { id, fence, cancelUnwatchedMs } of streams) {
      const isOpen = fence.status === 'streaming';
      this.#keepFence(id, isOpen && !isWhole ? withoutAttempt(fence) : fence);
      const stream = { id, producer: fence.producer, cancelUnwatchedMs };
      if (isOpen) openings.push(draftOf(this.#topic, 'stream.start', jsonBytes({}), fence.owner, { stream }));
    }
    this.#listener.loaded(priorEpochs, openings);
    const open = openings.map(({ stream }) => stream!);
    // A REST producer had no connection to lose.
    const orphaned = open.filter(({ producer }) => !producer.startsWith('rest:'));
    this.#listener.openStreams(
      isWhole ? open.map(({ id }) => id) : [],
      orphaned.map(({ id }) => id),
    );
  }

  #hasTicket({ stream, type, sender, idempotencyKey }: Draft): boolean {
    if (stream === undefined || !isSameTag(stream, this.#ticket)) return false;
    return isDeltaType(type) && sender === this.#ticketSender && idempotencyKey === undefined;
  }

  #enter(draft: Draft, now: number): Stamp {
    // Never backwards, so that `since` and the order of ids hold when the clock is set back.
    const timestamp = Math.max(this.#timestamp, now);
    const stamp = draft.transient
      ? { epoch: newEpoch(this.#state.runtime.random), offset: 0, timestamp }
      : { epoch: this.#epoch, offset: this.#offset + 1, timestamp: (this.#timestamp = timestamp) };
    if (!draft.transient) this.#offset += countOf(draft);
    if (!draft.transient) this.#journal?.entered(draft);
    this.#listener.entry(draft, stamp);
    return stamp;
  }

  #admit(fence: Fence | undefined, draft: Draft, stream: StreamTag): Draft | RingcastError {
    const wasOpen = fence?.status === 'streaming';
    const admission = admit(fence, draft, stream);
    if ('code' in admission) return RingcastError.from(admission);
    this.#ticket = isDeltaType(draft.type) ? stream : undefined;
    this.#ticketSender = draft.sender;
    if (!wasOpen || admission.fence.status !== 'streaming') this.#keepFence(stream.id, admission.fence);
    return admission.draft;
  }

  #keepFence(id: string, fence: Fence): void {
    if (fence.status === 'streaming')
      return void (this.#openStreams ??= new Map<string, Fence>()).set(id, fence);
    this.#openStreams?.delete(id);
    this.#state.keepEnded(this.#endedKey(id), fence);
  }

  #holdStop(draft: Draft, { id }: StreamTag, now: number, done: Reply<Stamp>): void {
    this.#state.keepStop(draft, id, now);
    this.#confirmSaved({ epoch: newEpoch(this.#state.runtime.random), offset: 0, timestamp: now }, done);
  }

  #releaseStop({ id }: StreamTag, now: number): void {
    const stop = this.#state.takeStop(this.#topic, id, now);
    if (stop) this.append(stop, () => {});
  }

  /** For a stop: if a crash lost it, the producer would come back and go on. */
  #confirmSaved(stamp: Stamp, done: Reply<Stamp>): void {
    const { journal } = this.#state;
    if (journal) journal.hurry(this.#topic, () => done(stamp));
    else done(stamp);
  }

  #endedKey(streamId: string): string {
    return `${this.#topic} ${this.#epoch} ${streamId}`;
  }
}
