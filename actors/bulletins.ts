import type { Bulletin } from './bridge/bridge.ts';
import type { Shard } from './shard.ts';

/** Instructions that concern every shard of every host, such as a revocation. */
export class Bulletins {
  /** May be given the same bulletin more than once. */
  listener: ((bulletin: Bulletin) => void) | undefined;
  readonly #shard: Shard;

  constructor(shard: Shard) {
    this.#shard = shard;
  }

  async post(bulletin: Bulletin): Promise<void> {
    this.#shard.mailbox.broadcast({ kind: 'bulletin', bulletin });
    await this.#shard.bridge.post(bulletin);
  }

  receive(bulletin: Bulletin): void {
    this.listener?.(bulletin);
  }
}
