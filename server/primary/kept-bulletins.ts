import { LRUCache } from 'lru-cache';
import type { Bulletin } from '../../actors/bridge/bridge.ts';

const MAX_BYTES = 32 * 1024 * 1024;
const ENTRY_BYTES = 200;

/** What a shard's replacement must be told, such as revocations. It may have no peer and no Redis to ask. */
export class KeptBulletins {
  readonly #byKey = new LRUCache<string, Bulletin>({
    maxSize: MAX_BYTES,
    sizeCalculation: ({ key, body }) => ENTRY_BYTES + key.length + body.length,
  });

  keep(bulletin: Bulletin): void {
    if (bulletin.keepUntil > Date.now()) this.#byKey.set(bulletin.key, bulletin);
    else this.#byKey.delete(bulletin.key);
  }

  /** Oldest first. */
  current(): Bulletin[] {
    const now = Date.now();
    return [...this.#byKey.values()].reverse().filter(({ keepUntil }) => keepUntil > now);
  }
}
