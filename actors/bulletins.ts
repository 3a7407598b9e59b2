import type { Bulletin } from './bridge/bridge.ts';
import type { Mailbox } from './mailbox.ts';
import type { Runtime } from './runtime.ts';

/** A shard that is this late reads the bulletin when it wakes, or is replaced. */
const CONFIRMATION_WAIT_MS = 1000;

interface BulletinsDeps {
  readonly mailbox: Mailbox;
  readonly runtime: Runtime;
}

/** Instructions that concern every shard of every host, such as a revocation. */
export class Bulletins {
  readonly #deps: BulletinsDeps;
  /** What the bridge hands over at its start, which is before anybody listens. */
  readonly #early = new Map<string, Bulletin>();
  #listener: ((bulletin: Bulletin) => void) | undefined;

  constructor(deps: BulletinsDeps) {
    this.#deps = deps;
  }

  /** The listener may be given the same bulletin more than once. */
  listen(listener: (bulletin: Bulletin) => void): void {
    this.#listener = listener;
    for (const bulletin of this.#early.values()) listener(bulletin);
    this.#early.clear();
  }

  /** Resolves when this host's shards have it. Rings keep their order, so any later answer says so. */
  postHere(bulletin: Bulletin): Promise<void> {
    const { mailbox, runtime } = this.#deps;
    mailbox.broadcast({ kind: 'bulletin', bulletin });
    return new Promise((resolve) => {
      const cancel = runtime.after(CONFIRMATION_WAIT_MS, resolve);
      const confirm = (): void => resolve(cancel());
      mailbox.askAll({ ask: 'mark' }).then(confirm, confirm);
    });
  }

  receive(bulletin: Bulletin): void {
    if (this.#listener) this.#listener(bulletin);
    else this.#early.set(bulletin.key, bulletin);
  }
}
