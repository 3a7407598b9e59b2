import { MAX_BUNDLE_BYTES } from '../../actors/publishing/bundle.ts';
import type { Reply } from '../../actors/reply.ts';
import { ByteWriter } from '../../core/bytes/byte-writer.ts';
import { RingcastError } from '../../core/errors.ts';
import type { Draft } from '../../core/message.ts';
import { headOf } from '../codec.ts';
import { Claim } from './claim.ts';
import type { DeltaRoute } from './delta-route.ts';
import type { Operations } from './operations.ts';

/** A claim costs about as much as two deltas with none, so it is for a route that is seen to flow. */
const MIN_STREAK = 3;
/** A pause this long ends a streak, and a claim: to revoke that, the script reads the spool back to its last record. */
const PAUSE_MS = 500;
/** Where several write, claims are revoked as fast as they are granted. */
const ASK_INTERVAL_MS = 1000;
const MAX_CALL_IDLE_RELEASES = 50;
/** Numbers stay small integers, and come round long after any claim has ended. */
const NUMBERS = 2 ** 30;

const [releases, records] = [new ByteWriter(256 * 1024), new ByteWriter(256 * 1024)];
/** The records for each follower of the call that is being made. */
const copies: ByteWriter[] = [];

/** What the script must know to take a call's records without looking at them. */
export interface SpoolTerms {
  /** The earliest of the claims' generations and grants. */
  generation: number;
  grantedAt: number;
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
  readonly #byTopic = new Map<string, Claim>();
  readonly #due = new Set<Claim>();
  /** Those with a record in the last call. */
  #used: Claim[] = [];
  #terms: SpoolTerms | undefined;
  #lastNumber = 0;
  #isStopped = false;

  constructor(ask: Ask) {
    this.#ask = ask;
  }

  get hasReleases(): boolean {
    return this.#due.size > 0;
  }

  /** Of the call that is being made. */
  get sizeBytes(): number {
    return releases.length + records.length;
  }

  /**
   * Adds a delta to the call if its route has a claim that can take it, and otherwise asks for one where that
   * would pay. The call must have nothing else for the topic.
   */
  spool(route: DeltaRoute, draft: Draft, now: number): Claim | undefined {
    const { claim } = route;
    route.streak = now - route.sentAt < PAUSE_MS ? route.streak + 1 : 1;
    route.sentAt = now;
    if (!claim?.takes(draft, now)) return void this.#askFor(route, draft, now);
    const terms = (this.#terms ??= { generation: Infinity, grantedAt: Infinity, followers: [] });
    const start = records.length;
    claim.usedAt = now;
    claim.writeRecord(records, draft);
    this.#used.push(claim);
    if (claim.generation < terms.generation) terms.generation = claim.generation;
    if (claim.grantedAt < terms.grantedAt) terms.grantedAt = claim.grantedAt;
    for (const follower of claim.followers) {
      const known = terms.followers.indexOf(follower);
      const copy = (copies[known < 0 ? terms.followers.push(follower) - 1 : known] ??= new ByteWriter(
        32 * 1024,
      ));
      copy.reserve(records.length - start);
      copy.copy(records.words, records.start + start, records.end);
    }
    return claim;
  }

  /** Adds the release of the topic's claim, if it has one. The call must have no record for it. */
  release(topic: string): void {
    const claim = this.#byTopic.get(topic);
    if (claim === undefined) return;
    claim.writeRelease(releases);
    this.#end(claim, 'released');
  }

  /** The claims' part of the call. `records` has all of them, and then those for each of the terms' followers. */
  take(): { releases: Buffer; records: Buffer[]; terms: SpoolTerms | undefined } {
    let count = 0;
    for (const { topic } of this.#due) {
      this.release(topic);
      if (++count === MAX_CALL_IDLE_RELEASES) break;
    }
    const terms = this.#terms;
    this.#terms = undefined;
    const writers = terms ? [records, ...copies.slice(0, terms.followers.length)] : [];
    return { releases: releases.take(), records: writers.map((writer) => writer.take()), terms };
  }

  /**
   * `spooled` has the timestamp of the call's records, or 0 if they were refused, and then the numbers of the claims
   * that were revoked before the call. Returns the timestamp.
   */
  answered(spooled: Buffer): number {
    const timestamp = spooled.readDoubleLE(0);
    if (timestamp === 0) for (const claim of this.#used) this.#makeDue(claim);
    this.#used = [];
    if (spooled.length === 8) return timestamp;
    const numbers = new Set<number>();
    for (let at = 8; at < spooled.length; at += 4) numbers.add(spooled.readUInt32LE(at));
    for (const claim of this.#byTopic.values()) if (numbers.has(claim.number)) this.#end(claim, 'revoked');
    return timestamp;
  }

  /** After a call whose results will never be known, only the spool says what a claim has had. */
  forgetAll(): void {
    for (const claim of this.#byTopic.values()) this.#end(claim, 'revoked');
    this.#used = [];
  }

  releaseIdle(): void {
    const pausedAt = performance.now() - PAUSE_MS;
    for (const claim of this.#byTopic.values()) if (claim.usedAt < pausedAt) this.#makeDue(claim);
  }

  stop(): void {
    this.#isStopped = true;
    for (const claim of this.#byTopic.values()) this.#makeDue(claim);
  }

  #askFor(route: DeltaRoute, draft: Draft, now: number): void {
    const isWorthIt = route.streak >= MIN_STREAK && draft.data.length <= MAX_BUNDLE_BYTES / 4;
    if (!isWorthIt || now - route.askedAt < ASK_INTERVAL_MS || this.#isStopped) return;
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
