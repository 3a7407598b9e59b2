import type { IncomingMessage, ServerResponse } from 'node:http';
import { RingcastError } from '../../core/errors.ts';
import { FairCache } from '../../core/limits/fair-cache.ts';
import { type Claim, Shares, type Tenant } from '../../core/limits/shares.ts';
import { claimedSource, sourceOf } from './wire/first-read.ts';

/** On each shard. A browser has six. */
const PER_USER = 256;
const MAX_BUSY_TOKENS = 256;

/** The requests that each user has under way, and the sockets that it keeps between them. */
export class UserRequests {
  readonly #requests = new Shares(PER_USER);
  readonly #sockets = new Shares(PER_USER);
  /** A proxy's socket carries many users' requests, and is charged to the first. */
  readonly #charged = new WeakSet<object>();
  /** The users whose requests have had to wait, by the ends of their tokens. */
  readonly #busy = new FairCache<Tenant>(MAX_BUSY_TOKENS);

  noteBusy(token: string, tenant: Tenant): void {
    this.#busy.set(tenant, sourceOf(token), tenant);
  }

  /** Whose a socket's first bytes are, if they have the token of a user that has been busy. */
  busySenderOf(bytes: Buffer): Tenant | undefined {
    return this.#busy.count === 0 ? undefined : this.#busy.get(claimedSource(bytes));
  }

  /** Throws if the user has too many. Past its share of sockets, each closes with its answer. */
  begin(
    tenant: Tenant,
    { socket, httpVersionMajor }: IncomingMessage,
    response: ServerResponse,
  ): Claim<undefined> {
    if (httpVersionMajor === 1 && !this.#charged.has(socket) && !socket.destroyed) {
      if (!this.#sockets.allows(tenant, 1)) response.shouldKeepAlive = false;
      const claim = this.#sockets.claim(tenant, undefined, 1);
      this.#charged.add(socket.once('close', () => this.#sockets.release(claim)));
    }
    return this.claim(tenant);
  }

  /** As `begin`, for a request that has become a WebSocket. */
  claim(tenant: Tenant): Claim<undefined> {
    if (this.#requests.allows(tenant, 1)) return this.#requests.claim(tenant, undefined, 1);
    throw new RingcastError('share_exceeded', `A user may have ${PER_USER} requests under way`, 1000);
  }

  end(request: Claim<undefined> | undefined): void {
    this.#requests.release(request);
  }
}
