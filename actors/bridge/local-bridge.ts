import { LRUCache } from 'lru-cache';
import { ownCopy } from '../../core/bytes/byte-writer.ts';
import { RingcastError } from '../../core/errors.ts';
import { RetiredTopics } from '../../core/history/retired-topics.ts';
import { newEpoch, type Stamp } from '../../core/message-id.ts';
import { countOf, type Draft, type StreamTag } from '../../core/message.ts';
import { statusAfter } from '../../core/streams/events.ts';
import { admit, EARLY_STOP_MS, type Fence, isEarlyStop } from '../../core/streams/fence.ts';
import type { Reply } from '../reply.ts';
import type { Runtime } from '../runtime.ts';
import type { Bridge, Discovery, TopicInfo, TopicLink, TopicListener } from './bridge.ts';

/** Bounds for each shard. The least recently used goes first. */
const MAX_IDEMPOTENCY_KEYS = 50_000;
const MAX_ENDED_STREAMS = 20_000;
const MAX_EARLY_STOPS = 20_000;
const MAX_MARKERS = 100_000;

/** The bridge of a host that stands alone: it orders each topic in memory, at once. */
export class LocalBridge implements Bridge {
  readonly isReady = true;
  readonly isBusy = false;
  readonly takesBundles = true;
  readonly runtime: Runtime;
  readonly idempotencyWindowMs: number;
  // `maxSize` rather than `max`, which would allocate every slot up front.
  readonly receipts = new LRUCache<string, Stamp>({
    maxSize: MAX_IDEMPOTENCY_KEYS,
    sizeCalculation: () => 1,
  });
  readonly endedStreams = new LRUCache<string, Fence>({
    maxSize: MAX_ENDED_STREAMS,
    sizeCalculation: () => 1,
  });
  /** Stops of streams that have not opened yet, by topic and id. */
  readonly earlyStops = new LRUCache<string, { stop: Draft; until: number }>({
    maxSize: MAX_EARLY_STOPS,
    sizeCalculation: () => 1,
  });
  readonly markers = new LRUCache<string, string>({ maxSize: MAX_MARKERS, sizeCalculation: () => 1 });
  readonly retired = new RetiredTopics();
  /** Nothing is known of messages up to this time. */
  readonly #unknownUntil: number;

  constructor(runtime: Runtime, idempotencyWindowMs: number) {
    this.runtime = runtime;
    this.idempotencyWindowMs = idempotencyWindowMs;
    this.#unknownUntil = runtime.now() - 1;
  }

  link(topic: string, listener: TopicListener): TopicLink {
    return new LocalLink(this, topic, listener);
  }

  async discover(pattern: string, since = Infinity): Promise<Discovery> {
    const lost = this.retired.lost(pattern, since);
    return { topics: [], lost, uncertain: this.mayHaveLost(pattern, since) };
  }

  mayHaveLost(name: string, since: number): boolean {
    return (since > 0 && since < this.#unknownUntil) || this.retired.mayHaveLost(name, since);
  }

  async listTopics(_prefix: string, _limit: number, here: TopicInfo[]): Promise<TopicInfo[]> {
    return here;
  }

  keepReceipt(key: string, stamp: Stamp): void {
    const { receipts, idempotencyWindowMs } = this;
    receipts.set(key, stamp);
    // Expired receipts would otherwise hold their memory until the cache is full.
    while (stamp.timestamp - receipts.rvalues().next().value!.timestamp >= idempotencyWindowMs)
      receipts.pop();
  }

  settledAt(now: number): number {
    return now - 1;
  }

  // There are no other hosts to hear from or to tell.
  async watch(): Promise<void> {}
  unwatch(): void {}
  shareConnections(): void {}
  async connectionsElsewhere(): Promise<number> {
    return 0;
  }
  async post(): Promise<void> {}
  async close(): Promise<void> {}
}

class LocalLink implements TopicLink {
  readonly #bridge: LocalBridge;
  readonly #topic: string;
  readonly #listener: TopicListener;
  #epoch = '';
  #offset = 0;
  #timestamp = 0;
  #occupied = false;
  #openStreams: Map<string, Fence> | undefined;

  constructor(bridge: LocalBridge, topic: string, listener: TopicListener) {
    this.#bridge = bridge;
    this.#topic = topic;
    this.#listener = listener;
  }

  get isCurrent(): boolean {
    return true;
  }

  get willBeAnnounced(): boolean {
    return true;
  }

  mayHaveLost(since: number): boolean {
    return this.#bridge.mayHaveLost(this.#topic, since);
  }

  append(draft: Draft, done: Reply<Stamp>): void {
    const { runtime, receipts, idempotencyWindowMs } = this.#bridge;
    if (this.#epoch === '') this.#restart();
    const now = runtime.now();
    const key = draft.idempotencyKey && `${this.#topic} ${draft.sender} ${draft.idempotencyKey}`;
    const first = key && receipts.get(key);
    if (first && now - first.timestamp < idempotencyWindowMs) return done(first);

    const { stream } = draft;
    const fence = stream && this.#fenceOf(stream);
    if (stream && !fence && isEarlyStop(draft.type, stream)) return done(this.#holdStop(draft, stream, now));
    const admitted = stream ? this.#admit(fence, draft, stream) : draft;
    if (admitted instanceof RingcastError) return done(admitted);
    // Never backwards, so that `since` and the order of ids hold when the clock is set back.
    const timestamp = Math.max(this.#timestamp, now);
    const stamp = draft.transient
      ? { epoch: newEpoch(runtime.random), offset: 0, timestamp }
      : { epoch: this.#epoch, offset: this.#offset + 1, timestamp: (this.#timestamp = timestamp) };
    if (!draft.transient) this.#offset += countOf(draft);
    if (key) this.#bridge.keepReceipt(key, stamp);
    this.#listener.entry(admitted, stamp);
    if (stream && !fence && statusAfter(draft.type) === 'streaming') this.#releaseStop(stream, now);
    done(stamp);
  }

  sync(done: () => void): void {
    if (this.#epoch === '') this.#restart();
    done();
  }

  setReaders(count: number): void {
    if (this.#occupied !== count > 0) this.#listener.occupancy((this.#occupied = count > 0));
  }

  marker(reader: string, messageId: string | undefined, done: Reply<string | undefined>): void {
    const { markers } = this.#bridge;
    const key = `${this.#topic} ${reader}`;
    if (messageId !== undefined && messageId > (markers.get(key) ?? '')) markers.set(key, messageId);
    done(markers.get(key));
  }

  erase(done: () => void): void {
    this.close();
    this.#restart();
    this.#listener.openStreams([], []);
    done();
  }

  close(): void {
    if (this.#offset > 0) this.#bridge.retired.add(this.#topic, this.#timestamp);
  }

  unfollow(): void {}
  shareMember(): void {}
  memberSeen(): void {}
  withdrawMember(): void {}
  signal(): void {}

  #restart(): void {
    this.#epoch = newEpoch(this.#bridge.runtime.random);
    this.#offset = 0;
    this.#openStreams = undefined;
    this.#listener.restart(this.#epoch);
    const retiredAt = this.#bridge.retired.lastMessageAt(this.#topic);
    if (retiredAt !== undefined) this.#listener.skip(0, retiredAt, false);
  }

  #fenceOf(stream: StreamTag): Fence | undefined {
    return this.#openStreams?.get(stream.id) ?? this.#bridge.endedStreams.get(this.#endedKey(stream));
  }

  #admit(fence: Fence | undefined, draft: Draft, stream: StreamTag): Draft | RingcastError {
    const wasOpen = fence?.status === 'streaming';
    const admission = admit(fence, draft, stream);
    if ('code' in admission) return RingcastError.from(admission);
    if (admission.fence.status !== 'streaming') {
      this.#openStreams?.delete(stream.id);
      this.#bridge.endedStreams.set(this.#endedKey(stream), admission.fence);
    } else if (!wasOpen) {
      (this.#openStreams ??= new Map<string, Fence>()).set(stream.id, admission.fence);
    }
    return admission.type === draft.type ? draft : { ...draft, type: admission.type };
  }

  #holdStop(draft: Draft, { id }: StreamTag, now: number): Stamp {
    const stop = { ...draft, data: ownCopy(draft.data), idempotencyKey: undefined };
    this.#bridge.earlyStops.set(`${this.#topic} ${id}`, { stop, until: now + EARLY_STOP_MS });
    return { epoch: newEpoch(this.#bridge.runtime.random), offset: 0, timestamp: now };
  }

  #releaseStop({ id }: StreamTag, now: number): void {
    const key = `${this.#topic} ${id}`;
    const held = this.#bridge.earlyStops.get(key);
    if (this.#bridge.earlyStops.delete(key) && held!.until > now) this.append(held!.stop, () => {});
  }

  #endedKey(stream: StreamTag): string {
    return `${this.#topic} ${this.#epoch} ${stream.id}`;
  }
}
