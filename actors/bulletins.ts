import type { Bulletin } from './bridge/bridge.ts';
import type { Mailbox } from './mailbox.ts';
import type { Runtime } from './runtime.ts';

interface BulletinsDeps {
  readonly mailbox: Mailbox;
  readonly runtime: Runtime;
}

/** Returns a promise if the bulletin takes effect only later. That must not wait on a client, nor reject. */
type Listener = (bulletin: Bulletin) => Promise<void> | void;

/** Instructions that concern every shard of every host, such as a revocation. */
export class Bulletins {
  readonly #deps: BulletinsDeps;
  /** What the bridge hands over at its start, which is before anybody listens. */
  readonly #early = new Map<string, Bulletin>();
  readonly #underWay = new Set<Promise<void>>();
  #listener: Listener | undefined;

  constructor(deps: BulletinsDeps) {
    this.#deps = deps;
  }

  /** The listener may be given the same bulletin more than once. */
  listen(listener: Listener): void {
    this.#listener = listener;
    for (const bulletin of this.#early.values()) this.receive(bulletin);
    this.#early.clear();
  }

  /**
   * Resolves when it has taken effect on this host, or after `patienceMs`. A shard that dies meanwhile takes
   * its clients with it.
   */
  postHere(bulletin: Bulletin, patienceMs?: number): Promise<void> {
    const { mailbox, runtime } = this.#deps;
    mailbox.broadcast({ kind: 'bulletin', bulletin });
    return new Promise((resolve) => {
      const cancel = patienceMs === undefined ? undefined : runtime.after(patienceMs, resolve);
      let left = mailbox.shardCount;
      for (let shard = 0; shard < mailbox.shardCount; shard++)
        mailbox.request(shard, { ask: 'obeyed' }, () => --left === 0 && resolve(cancel?.()));
    });
  }

  receive(bulletin: Bulletin): void {
    if (this.#listener === undefined) return void this.#early.set(bulletin.key, bulletin);
    const effect = this.#listener(bulletin);
    if (effect === undefined) return;
    this.#underWay.add(effect);
    void effect.then(() => this.#underWay.delete(effect));
  }

  /** Resolves when all that has been received so far has taken effect on this shard. */
  async obeyed(): Promise<null> {
    await Promise.all(this.#underWay);
    return null;
  }
}
