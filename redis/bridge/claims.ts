import { MAX_BUNDLE_BYTES } from '../../actors/publishing/bundle.ts';
import type { Reply } from '../../actors/reply.ts';
import { ByteWriter } from '../../core/bytes/byte-writer.ts';
import { RingcastError } from '../../core/errors.ts';
import { countOf, type Draft, isUser } from '../../core/message.ts';
import { headOf } from '../codec.ts';
import { Claim } from './claim.ts';
import type { DeltaRoute } from './delta-route.ts';
import type { Operations } from './operations.ts';
import { TICK_MS } from './setup.ts';

/** A claim costs about as much as two deltas with none, so it is for a pipe, or a route that has had this many. */
const MIN_STREAK = 3;
/** A pause this long ends a streak, and a claim: to revoke that, the script reads the spool back to its last record. */
const PAUSE_MS = 1000;
/** Where several write, claims are revoked as fast as they are granted. */
const ASK_INTERVAL_MS = 1000;
const MAX_CALL_IDLE_RELEASES = 50;
/** Numbers stay small integers, and come round long after any claim has ended. */
const NUMBERS = 2 ** 30;
const [MIN_KEPT_BYTES, MAX_KEPT_BYTES] = [4096, 128 * 1024];

/** What the script must know to take a call's records without looking at them. */
export interface SpoolTerms {
  /** Of the oldest claim. */
  readonly generation: number;
  readonly grantedAt: number;
  /** Those that get a copy of some records. */
  readonly followers: string[];
}

type Ask = (args: Operations['claim'][0], done: Reply<Operations['claim'][1]>) => void;

/**
 * A shard's claims in one partition; script/claims.lua says what they are. `spool`, `release` and `take` are for
 * making a call, when no other is out.
 */
export class Claims {
  readonly #ask: Ask;
  /** In the order of their grants. */
  readonly #byTopic = new Map<string, Claim>();
  readonly #due = new Set<Claim>();
  /** Of the call that is being made. `#copies` has the records for each of `#followers`. */
  readonly #releases = new ByteWriter(MIN_KEPT_BYTES);
  readonly #records = new ByteWriter(MIN_KEPT_BYTES);
  readonly #followers: string[] = [];
  readonly #copies: ByteWriter[] = [];
  /** Goes up by one with each call, as its sequence does. */
  #call = 0;
  #lastNumber = 0;
  #isStopped = false;

  constructor(ask: Ask) {
    this.#ask = ask;
  }

  get count(): number {
    return this.#byTopic.size;
  }

  get hasReleases(): boolean {
    return this.#due.size > 0;
  }

  /** Of the call that is being made. */
  get sizeBytes(): number {
    return this.#releases.end + this.#records.end;
  }

  /**
   * Adds a delta to the call if its route has a claim that can take it, and otherwise asks for one where that
   * would pay. The call must have nothing else for the topic.
   */
  spool(route: DeltaRoute, draft: Draft, now: number): Claim | undefined {
    const { claim } = route;
    route.streak = (now - route.sentAt < PAUSE_MS ? route.streak : 0) + countOf(draft);
    route.sentAt = now;
    if (!claim?.takes(draft, now, this.#call)) return void this.#askFor(route, draft, now);
    const [records, start] = [this.#records, this.#records.end];
    claim.write(records, draft, this.#call);
    for (const follower of claim.followers) {
      const copy = this.#copyFor(follower);
      copy.reserve(records.end - start);
      copy.copy(records.words, start, records.end);
    }
    return claim;
  }

  /** Adds the release of the topic's claim, if it has one. The call must have no record for it. */
  release(topic: string): void {
    const claim = this.#byTopic.get(topic);
    if (claim === undefined) return;
    claim.writeRelease(this.#releases);
    this.#end(claim, 'released');
  }

  /** The claims' part of the call. `records` has all of them, and then those for each of the terms' followers. */
  take(): { releases: Buffer; records: Buffer[]; terms: SpoolTerms | undefined } {
    let count = 0;
    for (const { topic } of this.#due) {
      this.release(topic);
      if (++count === MAX_CALL_IDLE_RELEASES) break;
    }
    this.#call++;
    const releases = taken(this.#releases);
    if (this.#records.end === 0) return { releases, records: [], terms: undefined };
    const [oldest] = this.#byTopic.values();
    const followers = this.#followers.splice(0);
    return {
      releases,
      records: [this.#records, ...this.#copies.slice(0, followers.length)].map(taken),
      terms: { generation: oldest!.generation, grantedAt: oldest!.grantedAt, followers },
    };
  }

  /**
   * `spooled` has the timestamp of the call's records, or 0 if they were refused or it had none, and then the numbers of the claims
   * that were revoked before the call. Returns the timestamp.
   */
  answered(spooled: Buffer, terms: SpoolTerms | undefined): number {
    const timestamp = spooled.readDoubleLE(0);
    if (terms && timestamp === 0) for (const claim of this.#byTopic.values()) this.#makeDue(claim);
    if (spooled.length === 8) return timestamp;
    const numbers = new Set<number>();
    for (let at = 8; at < spooled.length; at += 4) numbers.add(spooled.readUInt32LE(at));
    for (const claim of this.#byTopic.values()) if (numbers.has(claim.number)) this.#end(claim, 'revoked');
    return timestamp;
  }

  /** After a call whose results will never be known, only the spool says what a claim has had. */
  forgetAll(): void {
    for (const claim of this.#byTopic.values()) this.#end(claim, 'revoked');
  }

  /** Counts ticks rather than time, so that a pause of this thread is not taken for the producers'. */
  tick(): void {
    for (const claim of this.#byTopic.values())
      if (++claim.idleTicks * TICK_MS > PAUSE_MS) this.#makeDue(claim);
  }

  stop(): void {
    this.#isStopped = true;
    for (const claim of this.#byTopic.values()) this.#makeDue(claim);
  }

  #askFor(route: DeltaRoute, draft: Draft, now: number): void {
    const isWorthIt =
      (route.isPiped || route.streak >= MIN_STREAK) && draft.data.length <= MAX_BUNDLE_BYTES / 4;
    if (!isWorthIt || now - route.askedAt < ASK_INTERVAL_MS || this.#isStopped) return;
    // A user could have its own revoked at will, and each time the script would read everyone's records.
    if (isUser(draft.sender)) return;
    const { topic, stream } = draft;
    const number = (this.#lastNumber = (this.#lastNumber + 1) % NUMBERS);
    route.askedAt = now;
    this.#ask(
      [topic, number, stream!.id, stream!.producer, headOf(draft, false).toString('utf8', 1)],
      (grant) => {
        if (grant instanceof RingcastError || grant.length === 0) return;
        const earlier = this.#byTopic.get(topic);
        if (earlier) this.#end(earlier, 'revoked');
        this.#byTopic.set(topic, (route.claim = new Claim(topic, number, grant, route.claim)));
        if (this.#isStopped) this.#makeDue(route.claim);
      },
    );
  }

  #copyFor(follower: string): ByteWriter {
    const known = this.#followers.indexOf(follower);
    const index = known < 0 ? this.#followers.push(follower) - 1 : known;
    return (this.#copies[index] ??= new ByteWriter(MIN_KEPT_BYTES));
  }

  #makeDue(claim: Claim): void {
    if (claim.state !== 'held') return;
    claim.state = 'due';
    this.#due.add(claim);
  }

  #end(claim: Claim, state: 'released' | 'revoked'): void {
    claim.state = state;
    this.#due.delete(claim);
    this.#byTopic.delete(claim.topic);
  }
}

/** The view lasts until the next call is made. Fresh memory for each would bring on full collections. */
function taken(writer: ByteWriter): Buffer {
  const view = writer.view();
  writer.end = 0;
  if (writer.buffer.length > MAX_KEPT_BYTES) writer.trim();
  return view;
}
