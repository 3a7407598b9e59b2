import type { MarkerMove, Signal, TopicLink, TopicListener } from '../../actors/bridge/bridge.ts';
import type { Reply } from '../../actors/reply.ts';
import { RingcastError } from '../../core/errors.ts';
import type { Stamp } from '../../core/message-id.ts';
import type { Draft } from '../../core/message.ts';
import type { Member } from '../../core/presence.ts';
import { ANNOUNCE_INTERVAL_MS } from '../format.ts';
import type { AppendSource, QueuedEntry } from './append-queue.ts';
import { DeltaRoute } from './delta-route.ts';
import { Follower } from './follower.ts';
import { opaque } from './operations.ts';
import type { Partition } from './partition.ts';
import { Replica } from './replica.ts';

/** One topic's side of the Redis bridge. Until somebody here reads the topic, it only writes. */
export class RedisLink implements TopicLink, AppendSource {
  lastQueued: QueuedEntry | undefined;
  readonly #partition: Partition;
  readonly #topic: string;
  readonly #listener: TopicListener;
  #replica: Replica | undefined;
  #follower: Follower | undefined;
  /** Of the last stream message, if that was a delta. */
  #route: DeltaRoute | undefined;

  constructor(partition: Partition, topic: string, listener: TopicListener) {
    this.#partition = partition;
    this.#topic = topic;
    this.#listener = listener;
  }

  get isCurrent(): boolean {
    return this.#follower?.isCurrent === true && this.#partition.isHeard;
  }

  get willBeAnnounced(): boolean {
    return this.isCurrent && this.#partition.settledAt > this.#replica!.activeAt + ANNOUNCE_INTERVAL_MS;
  }

  mayHaveLost(since: number): boolean {
    return since < this.#replica!.lostAt || this.#partition.hasForgotten(since);
  }

  append(draft: Draft, done: Reply<Stamp>): void {
    const { stream } = draft;
    const route = stream && (this.#route = DeltaRoute.of(draft, this.#route));
    const continues =
      stream !== undefined && (route?.claim?.state === 'held' || this.#listener.isStreaming(stream.id));
    this.#partition.queue.append({ source: this, draft, continues, route, done });
  }

  /** A reading is how the listener learns of a loss. */
  doubtStreams(): void {
    this.#follower?.doubt();
  }

  sync(done: (error?: RingcastError) => void): void {
    this.#replica ??= new Replica(this.#topic, this.#partition.holder, this.#listener);
    (this.#follower ??= new Follower(this.#partition, this.#topic, this.#replica)).sync(done);
  }

  unfollow(): void {
    this.close();
    this.#replica?.forgetMembers();
  }

  setReaders(count: number): void {
    this.#partition.registrations.changeTopic(this.#topic, (registration) => {
      registration.readers = count;
      registration.occupancy = (occupied) => this.#listener.occupancy(occupied);
    });
  }

  shareMember(member: Member): void {
    this.#partition.registrations.changeTopic(this.#topic, ({ members, changed }) => {
      members.set(member.client_id, member);
      changed.add(member.client_id);
    });
  }

  memberSeen(member: Member): void {
    const members = this.#partition.registrations.find(this.#topic)?.members;
    if (members?.has(member.client_id)) members.set(member.client_id, member);
  }

  withdrawMember(clientId: string): void {
    this.#partition.registrations.changeTopic(this.#topic, ({ members, changed }) => {
      if (members.delete(clientId)) changed.add(clientId);
    });
  }

  signal(signal: Signal): void {
    if (this.#partition.isHeard)
      this.#partition.queue.request(
        'signal',
        () => [this.#topic, JSON.stringify(signal)],
        () => {},
      );
  }

  marker({ reader, markId }: MarkerMove, done: Reply<string | undefined>): void {
    this.#partition.queue.request(
      'marker',
      () => [this.#topic, opaque(reader), markId ?? ''],
      (marker) => done(marker instanceof RingcastError ? marker : String(marker) || undefined),
    );
  }

  erase(done: (error?: RingcastError) => void): void {
    this.#partition.queue.request(
      'erase',
      () => [this.#topic],
      (result) =>
        result instanceof RingcastError ? done(result) : this.#follower ? this.sync(done) : done(),
    );
  }

  discard(): void {
    this.#partition.queue.request(
      'discard',
      () => [this.#topic],
      () => {},
    );
  }

  close(): void {
    this.#follower?.stop();
    this.#follower = undefined;
  }
}
