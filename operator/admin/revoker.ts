import { setTimeout as sleep } from 'node:timers/promises';
import type { Bulletin } from '../../actors/bridge/bridge.ts';
import type { Identity } from '../../core/access/identity.ts';
import { RingcastError } from '../../core/errors.ts';
import type { Context } from '../../transports/context.ts';
import type { Series } from '../metrics/metric-table.ts';
import { bulletinOf, postEverywhere } from './orders.ts';
import type { RevocationFile } from './revocation-file.ts';
import { type Revocation, Revocations, type Target } from './revocations.ts';

const EXPIRY_INTERVAL_MS = 60_000;

export interface RevokerOptions {
  readonly ttlMs: number;
  readonly file: RevocationFile | undefined;
  /** Whether a restart of the host leaves revocations in force. */
  readonly isDurable: boolean;
  readonly gauge: Series;
  /** Leaves a bulletin for this shard's replacement. */
  keep(bulletin: Bulletin): void;
}

/** Keeps revoked tokens off one shard. */
export class Revoker {
  readonly isDurable: boolean;
  readonly #context: Context;
  readonly #options: RevokerOptions;
  readonly #revocations = new Revocations();
  readonly #warnedOf = new WeakSet<Revocation>();
  readonly #timer = setInterval(() => this.#expire(), EXPIRY_INTERVAL_MS).unref();
  #isSweepDue = false;

  constructor(context: Context, options: RevokerOptions) {
    this.#context = context;
    this.#options = options;
    this.isDurable = options.isDurable;
  }

  /** Reads the file, if there is one. */
  async load(): Promise<void> {
    for (const revocation of (await this.#options.file?.read()) ?? []) this.#revocations.add(revocation);
    this.#expire();
  }

  /** Clears the file of what has expired or been repeated. */
  async compact(): Promise<void> {
    await this.#options.file?.rewrite(this.#revocations.all());
  }

  /** Returns the identity, or throws if its token has been revoked. */
  check(identity: Identity): Identity {
    if (this.#isRevoked(identity)) throw revoked();
    return identity;
  }

  revocationOf(identity: Identity): RingcastError | undefined {
    return this.#isRevoked(identity) ? revoked() : undefined;
  }

  /** A token that is issued after this has resolved is not covered. */
  async revoke(target: Target, ttlMs = this.#options.ttlMs): Promise<Revocation> {
    const { shard } = this.#context;
    const revocation = this.#revocations.draft(target, shard.runtime.now(), ttlMs);
    await Promise.all([postEverywhere(shard, { order: 'revoke', revocation }), this.#store(revocation)]);
    // A timer may fire a millisecond early by the wall clock.
    if (target.kind !== 'token')
      await sleep(Math.max(0, Math.min(1000, revocation.issuedBeforeMs - shard.runtime.now())) + 2);
    return revocation;
  }

  apply(revocation: Revocation): void {
    const news = this.#revocations.add(revocation);
    if (news === undefined) return;
    this.#options.keep(bulletinOf({ order: 'revoke', revocation: news }));
    this.#options.gauge.set(this.#revocations.count);
    // Many that arrive together share one look at the connections, still ahead of the next flush.
    if (!this.#isSweepDue) queueMicrotask(() => this.#sweep());
    this.#isSweepDue = true;
  }

  close(): void {
    clearInterval(this.#timer);
  }

  #sweep(): void {
    const { connections, producers } = this.#context.shard;
    this.#isSweepDue = false;
    for (const connection of connections.all())
      if (this.#isRevoked(connection.identity)) connection.close(revoked());
    producers.failPipes(revoked(), (identity) => this.#isRevoked(identity));
  }

  #isRevoked(identity: Identity): boolean {
    if (this.#revocations.count === 0) return false;
    const { shard, log } = this.#context;
    const revocation = this.#revocations.covering(identity, shard.runtime.now());
    if (revocation === undefined) return false;
    if (identity.expiresAtMs > revocation.keepUntil && !this.#warnedOf.has(revocation)) {
      this.#warnedOf.add(revocation);
      log.warn(
        { sub: identity.id, until: revocation.keepUntil },
        'A token will outlive its revocation; revoke it with a longer ttl',
      );
    }
    return true;
  }

  async #store(revocation: Revocation): Promise<void> {
    await this.#options.file?.append(revocation).catch(({ code }: NodeJS.ErrnoException) => {
      throw new RingcastError(
        'unavailable',
        `It is in force, but REVOCATIONS_FILE could not be written (${code}); send it again`,
      );
    });
  }

  #expire(): void {
    this.#revocations.expire(this.#context.shard.runtime.now());
    this.#options.gauge.set(this.#revocations.count);
  }
}

function revoked(): RingcastError {
  return new RingcastError('token_revoked', 'The token has been revoked');
}
