import { internText } from '../../core/bytes/intern.ts';
import { newView } from '../../core/bytes/words.ts';
import { type Frame, headIn } from '../codec.ts';
import { FRAME, HEAD_MARK, SPOOL_RECORD } from '../format.ts';

const BUNDLE = HEAD_MARK.bundle.charCodeAt(0);

export interface SpoolListener {
  spooled(frame: Frame): void;
}

/** A claim on a topic that this shard follows: what its records leave unsaid. */
export interface FollowedClaim {
  readonly holder: string;
  readonly number: number;
  readonly grantedAt: number;
  readonly epoch: string;
  readonly offset: number;
  readonly head: string;
  readonly bundleHead: string;
  readonly listener: SpoolListener;
}

/** Reads a shard's own channel, on which each call of any holder brings the claimed deltas of all topics followed here. */
export class SpoolReader {
  readonly #holder: string;
  readonly #witness: { seenTick: number };
  /** By holder, and by number. */
  readonly #claims = new Map<string, Map<number, FollowedClaim>>();

  constructor(holder: string, witness: { seenTick: number }) {
    this.#holder = holder;
    this.#witness = witness;
  }

  /** Returns nothing if the claim's records will not come here. */
  follow(
    { head: holder, body, epoch, offset, timestamp }: Frame,
    listener: SpoolListener,
  ): FollowedClaim | undefined {
    const [number, text, ...followers] = JSON.parse(String(body)) as [number, string, ...string[]];
    if (holder !== this.#holder && !followers.includes(this.#holder)) return undefined;
    // The very string that the parsed head has, so that comparing the two reads neither.
    const head = headIn({ head: HEAD_MARK.asSent + text }, undefined).text;
    const claim = {
      holder,
      number,
      grantedAt: timestamp,
      epoch,
      offset,
      head,
      bundleHead: HEAD_MARK.bundle + text,
      listener,
    };
    this.#claims.set(
      holder,
      (this.#claims.get(holder) ?? new Map<number, FollowedClaim>()).set(number, claim),
    );
    return claim;
  }

  forget({ holder, number }: FollowedClaim): void {
    const claims = this.#claims.get(holder)!;
    if (claims.delete(number) && claims.size === 0) this.#claims.delete(holder);
  }

  /** See `SPOOL_HEADER_LAYOUT` and `SPOOL_RECORD_LAYOUT`. A record whose claim is not known here is void, or not ours. */
  published(payload: Buffer): void {
    const view = newView(payload);
    const [timestamp, tick] = [view.getFloat64(0, true), view.getFloat64(8, true)];
    const holderEnd = payload.indexOf(0, 16);
    const claims = this.#claims.get(internText(payload, 16, holderEnd));
    if (tick > this.#witness.seenTick) this.#witness.seenTick = tick;
    for (let at = holderEnd + 1, end; claims && at < payload.length; at = end) {
      const claim = claims.get(view.getUint32(at + SPOOL_RECORD.number, true));
      const start = at + SPOOL_RECORD.body;
      const isBundle = payload[at + SPOOL_RECORD.mark] === BUNDLE;
      end = start + view.getUint16(at + SPOOL_RECORD.length, true);
      claim?.listener.spooled({
        count: isBundle ? view.getUint32(start, true) : 1,
        kind: FRAME.entry,
        epoch: claim.epoch,
        offset: claim.offset + view.getUint16(at + SPOOL_RECORD.before, true) + 1,
        timestamp,
        tick,
        head: isBundle ? claim.bundleHead : claim.head,
        body: payload.subarray(start, end),
      });
    }
  }

  /** Each follower makes up for what its own topic has missed. */
  doubt(): void {}
  proceed(): void {}
}
