import { RingcastError } from '../../core/errors.ts';
import { type Frame, readFrames } from '../codec.ts';
import { CLAIM_LIFE_MS, FRAME } from '../format.ts';
import type { Partition, TopicListening } from './partition.ts';
import type { Replica } from './replica.ts';
import type { FollowedClaim, SpoolListener } from './spool-reader.ts';
import { readTopic } from './topic-reading.ts';

/** What may gather while a topic is read. Past it the frames are dropped, and the topic is read again. */
const MAX_HEARD_BYTES = 16 * 1024 * 1024;

type Synced = (error?: RingcastError) => void;

/**
 * Keeps a replica up to date, from `sync` until `stop`: by the topic's channel and
 * its claim's records, and from its log after any hole.
 */
export class Follower implements TopicListening, SpoolListener {
  readonly topic: string;
  readonly #partition: Partition;
  readonly #replica: Replica;
  /** Frames that wait for a reading. Absent while the replica is up to date. */
  #heard: Frame[] | undefined;
  #heardBytes = 0;
  #claim: FollowedClaim | undefined;
  #needsReading = false;
  #isAsking = false;
  #isStopped = false;
  #waiting: Synced[] = [];

  constructor(partition: Partition, topic: string, replica: Replica) {
    this.#partition = partition;
    this.topic = topic;
    this.#replica = replica;
    partition.follow(this);
    this.doubt();
  }

  get isCurrent(): boolean {
    return this.#heard === undefined;
  }

  /** The host that has gone may have been producing one of the topic's streams. */
  get mindsDepartures(): boolean {
    return this.#replica.hasHadStreams;
  }

  get isClaimed(): boolean {
    return this.#claim !== undefined && this.#partition.state!.now - this.#claim.grantedAt < CLAIM_LIFE_MS;
  }

  sync(done: Synced): void {
    this.#waiting.push(done);
    this.proceed();
  }

  stop(): void {
    this.#isStopped = true;
    this.#forgetClaim();
    this.#partition.unfollow(this);
  }

  published(payload: Buffer): void {
    const { queue } = this.#partition;
    for (const frame of readFrames(payload)) {
      if (frame.tick > queue.seenTick) queue.seenTick = frame.tick;
      if (frame.kind === FRAME.changed && frame.head !== '') this.#claimChanged(frame);
      else this.#take(frame);
    }
    if (this.#needsReading) this.proceed();
  }

  spooled(frame: Frame): void {
    this.#take(frame);
    if (this.#needsReading) this.proceed();
  }

  /** Something may have been missed. Nothing more is handed over until a reading that begins after now. */
  doubt(): void {
    // Its revocation may be what was missed. The reading ends the claim, and brings all that it had.
    this.#forgetClaim();
    this.#needsReading = true;
    this.#heard ??= [];
    this.#partition.fellBehind(this);
  }

  proceed(): void {
    if (this.#isAsking || this.#isStopped || (!this.#needsReading && this.#waiting.length === 0)) return;
    const waiting = this.#waiting;
    this.#waiting = [];
    this.#isAsking = true;
    const finish = (error?: RingcastError): void => {
      this.#isAsking = false;
      if (error === undefined && !this.isCurrent) this.#waiting.unshift(...waiting);
      else for (const done of error ? [...waiting, ...this.#waiting.splice(0)] : waiting) done(error);
      // After a failure, the partition says when to try again.
      if (error === undefined) this.proceed();
    };
    (this.#needsReading ? this.#catchUp() : this.#partition.queue.ask('barrier')).then(
      () => finish(),
      (error: unknown) => {
        if (!(error instanceof RingcastError)) throw error;
        if (!this.isCurrent) this.#needsReading = true;
        finish(error);
      },
    );
  }

  async #catchUp(): Promise<void> {
    this.#needsReading = false;
    const reading = await readTopic(this.#partition.queue, this.topic, this.#replica);
    if (this.#isStopped) return;
    if (reading === undefined) return this.doubt();
    const heard = this.#heard!;
    this.#replica.adopt(reading, this.#partition.behindSince(this), heard);
    this.#heard = this.#needsReading ? [] : undefined;
    this.#heardBytes = 0;
    for (const frame of heard) this.#take(frame);
    if (this.isCurrent) this.#partition.caughtUp(this);
  }

  #claimChanged(frame: Frame): void {
    this.#forgetClaim();
    // A grant may come with an announcement.
    this.#replica.activeAt = Math.max(this.#replica.activeAt, frame.timestamp);
    if (frame.body.length === 0) return;
    this.#claim = this.#partition.spool.follow(frame, this);
    if (this.#claim === undefined) this.doubt();
  }

  #forgetClaim(): void {
    if (this.#claim) this.#partition.spool.forget(this.#claim);
    this.#claim = undefined;
  }

  #take(frame: Frame): void {
    if (this.#heard === undefined) {
      if (this.#replica.take(frame)) return;
      this.doubt();
    }
    this.#heard!.push(frame);
    if ((this.#heardBytes += frame.body.length + frame.head.length) <= MAX_HEARD_BYTES) return;
    [this.#heard, this.#heardBytes] = [[], 0];
    this.doubt();
  }
}
