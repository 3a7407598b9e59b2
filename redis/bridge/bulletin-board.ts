import { randomUUID } from 'node:crypto';
import type { Bulletin, Effect } from '../../actors/bridge/bridge.ts';
import { RingcastError } from '../../core/errors.ts';
import { FairCache } from '../../core/limits/fair-cache.ts';
import { ChannelReader } from './channel-reader.ts';
import { awaitConfirmations, awaitStrays, hostOf } from './confirmations.ts';
import { opaque } from './operations.ts';
import type { Partition } from './partition.ts';
import type { BridgeSetup } from './setup.ts';

const MAX_REMEMBERED = 100_000;
const MAX_FAULT_LENGTH = 500;

/** With `id`, its sender waits for confirmations. */
type Posted = Bulletin & { from: string; id?: string };

/** Carries bulletins between hosts. Those that are kept are also remembered, to put back if Redis loses them. */
export class BulletinBoard extends ChannelReader {
  hasLoaded = false;
  readonly #setup: BridgeSetup;
  readonly #hostId: string;
  readonly #partitions: readonly Partition[];
  /** Charged to their kinds, so that no number of other orders pushes out a revocation. */
  readonly #kept = new FairCache<Bulletin>(MAX_REMEMBERED);

  /** Bulletins are in the first partition, and all wait for them. */
  constructor(partitions: readonly Partition[], setup: BridgeSetup, hostId: string) {
    super(partitions[0]!);
    this.#partitions = partitions;
    this.#setup = setup;
    this.#hostId = hostId;
    for (const partition of partitions) partition.bulletins = this;
    this.partition.listen('bulletins', this);
    this.doubt();
  }

  /** Those still in force. */
  kept(): Bulletin[] {
    for (const [key, { keepUntil }] of this.#kept.entries())
      if (keepUntil <= Date.now()) this.#kept.delete(key);
    return Array.from(this.#kept.entries(), ([, bulletin]) => bulletin);
  }

  /** One that is kept and cannot be posted now follows once Redis is back. */
  async post(bulletin: Bulletin, patienceMs: number): Promise<void> {
    const id = randomUUID();
    this.#remember(bulletin);
    const holders = await this.#send(bulletin, id).catch(() => {
      this.doubt();
      throw unreachable('Done on this host only');
    });
    const others = holders.map(String).filter((holder) => hostOf(holder) !== this.#hostId);
    const failures = await Promise.all([
      awaitConfirmations(this.partition, id, others, patienceMs),
      awaitStrays(this.#partitions, patienceMs),
    ]).catch(() => [unreachable('Done on this host, but not confirmed by the others')]);
    for (const failure of failures) if (failure) throw failure;
  }

  /** Call now and then: an eviction gives no notice. */
  guard(): void {
    if (this.#kept.count === 0 || !this.isCurrent) return;
    this.partition.queue.request(
      'touchBulletins',
      () => [],
      (found) => found !== 1 && this.doubt(),
    );
  }

  published(payload: Buffer): void {
    const { from, id, ...bulletin } = JSON.parse(String(payload)) as Posted;
    this.#remember(bulletin);
    if (from === this.#hostId) return;
    const effect = this.#setup.host.bulletin(bulletin);
    if (id === undefined) return;
    // If this is lost, the sender says that it has not heard.
    void Promise.resolve(effect).then((fault) =>
      this.partition.queue.request(
        'confirm',
        () => [id, fault ? opaque(fault.slice(0, MAX_FAULT_LENGTH)) : ''],
        () => {},
      ),
    );
  }

  protected async catchUp(): Promise<void> {
    const stored = new Set<string>();
    const effects: Effect[] = [];
    let cursor = '0';
    do {
      const [next, fields] = await this.partition.queue.ask('bulletins', cursor);
      for (let at = 1; at < fields.length; at += 2) {
        const { key, body, keepUntil } = JSON.parse(String(fields[at])) as Bulletin;
        const known = this.#kept.get(key);
        // The one that lasts longer is the later: Redis may have gone back, or have missed a post.
        if (keepUntil <= Date.now() || (known && known.keepUntil > keepUntil)) continue;
        stored.add(key);
        this.#remember({ key, body, keepUntil });
        if (known?.body !== body || known.keepUntil !== keepUntil)
          effects.push(this.#setup.host.bulletin({ key, body, keepUntil, isMissed: this.hasLoaded }));
      }
      cursor = String(next);
    } while (cursor !== '0');
    await Promise.all(effects.filter((effect) => effect !== undefined));
    this.hasLoaded = true;
    await Promise.all(
      this.kept()
        .filter(({ key }) => !stored.has(key))
        .map((bulletin) => this.#send(bulletin)),
    );
  }

  protected override caughtUp(): void {
    super.caughtUp();
    for (const { queue } of this.#partitions) queue.wake();
  }

  /** Without `id` it is only put back, and does not replace one that lasts as long. */
  #send(bulletin: Bulletin, id?: string): Promise<Buffer[]> {
    const text = JSON.stringify({ ...bulletin, from: this.#hostId, id } satisfies Posted);
    const keepUntil = Math.min(Math.ceil(bulletin.keepUntil), Number.MAX_SAFE_INTEGER);
    return this.partition.queue.ask('post', opaque(bulletin.key), text, keepUntil, id === undefined);
  }

  #remember(bulletin: Bulletin): void {
    if (bulletin.keepUntil > Date.now())
      this.#kept.set(bulletin.key.split(/[:#]/, 1)[0]!, bulletin.key, bulletin);
    else this.#kept.delete(bulletin.key);
  }
}

function unreachable(outcome: string): RingcastError {
  return new RingcastError('unavailable', `${outcome}, as Redis cannot be reached; send it again`);
}
