import { setTimeout as sleep } from 'node:timers/promises';
import { Command } from 'ioredis';
import { type Endpoint, nameOf, type RedisAddress } from './address.ts';
import { type RedisAccess, retryDelayMs } from './connect.ts';
import { Session, type SessionListener } from './session.ts';

/** Sessions that close sooner than this after the last attempt are reopened with a growing delay. */
const STEADY_AFTER_MS = 2000;

export interface SessionsListener {
  published: SessionListener['published'];
  /** The session that serves a partition has opened, or has closed. */
  assigned(partition: number, session: Session | undefined): void;
  failed(cause: unknown): void;
}

type SlotRange = [first: number, last: number, master: [host: string | null, port: number]];

/** Keeps a session open to the server of each partition, wherever that moves. */
export class Sessions {
  readonly #access: RedisAccess;
  readonly #address: RedisAddress;
  readonly #slots: number[];
  readonly #listener: SessionsListener;
  readonly #byPartition: (Session | undefined)[];
  readonly #byEndpoint = new Map<string, Session>();
  readonly #closing = new AbortController();
  /** Who may be asked for a cluster's layout. */
  #informants: Endpoint[];
  #asking: Session | undefined;
  #repairing = false;
  #attempts = 0;
  #attemptedAt = 0;

  /** `keys` has one key of each partition. */
  constructor(access: RedisAccess, address: RedisAddress, keys: string[], listener: SessionsListener) {
    this.#access = access;
    this.#address = address;
    this.#slots = keys.map((key) => new Command('get', [key]).getSlot());
    this.#listener = listener;
    this.#byPartition = keys.map(() => undefined);
    this.#informants = [...address.endpoints];
    void this.#repair();
  }

  close(): void {
    this.#closing.abort();
    this.#asking?.close();
    for (const session of this.#byEndpoint.values()) session.close();
  }

  async #repair(): Promise<void> {
    const { signal } = this.#closing;
    if (this.#repairing) return;
    this.#repairing = true;
    if (Date.now() - this.#attemptedAt > STEADY_AFTER_MS) this.#attempts = 0;
    while (!signal.aborted && this.#byPartition.includes(undefined)) {
      try {
        await sleep(this.#attempts++ && retryDelayMs(this.#attempts), undefined, { signal });
        await this.#connect(
          this.#address.shape === 'cluster' ? await this.#locate() : this.#address.endpoints,
        );
      } catch (error) {
        if (!signal.aborted) this.#listener.failed(error);
      }
      this.#attemptedAt = Date.now();
    }
    this.#repairing = false;
  }

  /** The master of each partition, if it has one. */
  async #locate(): Promise<(Endpoint | undefined)[]> {
    const informant = this.#informants.shift()!;
    this.#informants.push(informant);
    const session = (this.#asking = new Session(this.#access, this.#address, informant));
    await session.open(true);
    const ranges = (await session.slots().finally(() => session.close())) as SlotRange[];
    const masterOf = ([, , [host, port]]: SlotRange): Endpoint => ({ host: host || informant.host, port });
    const known = [
      ...this.#informants.filter((each) => this.#address.endpoints.includes(each)),
      ...ranges.map(masterOf),
    ];
    this.#informants = known.filter(
      (each, at) => known.findIndex((other) => nameOf(other) === nameOf(each)) === at,
    );
    return this.#slots.map((slot) => {
      const range = ranges.find(([first, last]) => first <= slot && slot <= last);
      return range && masterOf(range);
    });
  }

  async #connect(masters: readonly (Endpoint | undefined)[]): Promise<void> {
    const opening = new Map<string, Promise<Session>>();
    const results = await Promise.allSettled(
      this.#slots.map(async (slot, partition) => {
        const master = masters[partition];
        if (this.#byPartition[partition]) return;
        if (master === undefined) throw new Error(`No node of the cluster serves slot ${slot}`);
        if (!opening.has(nameOf(master))) opening.set(nameOf(master), this.#open(master));
        const session = await opening.get(nameOf(master))!;
        if (session.isOpen) this.#assign(partition, session);
      }),
    );
    for (const result of results) if (result.status === 'rejected') throw result.reason;
  }

  async #open(master: Endpoint): Promise<Session> {
    const known = this.#byEndpoint.get(nameOf(master));
    if (known?.isOpen) return known;
    this.#closing.signal.throwIfAborted();
    for (const [name, { isOpen }] of this.#byEndpoint) if (!isOpen) this.#byEndpoint.delete(name);
    const session = new Session(this.#access, this.#address, master);
    this.#byEndpoint.set(nameOf(master), session);
    await session.open(this.#address.shape === 'cluster', {
      published: this.#listener.published,
      closed: (closed, cause) => this.#lose(closed, cause),
    });
    return session;
  }

  #lose(session: Session, cause: unknown): void {
    this.#byPartition.forEach((each, partition) => each === session && this.#assign(partition, undefined));
    if (!this.#closing.signal.aborted) this.#listener.failed(cause);
    void this.#repair();
  }

  #assign(partition: number, session: Session | undefined): void {
    this.#byPartition[partition] = session;
    this.#listener.assigned(partition, session);
  }
}
