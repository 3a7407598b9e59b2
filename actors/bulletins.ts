import { RingcastError } from '../core/errors.ts';
import type { Bulletin, Effect } from './bridge/bridge.ts';
import type { Mailbox } from './mailbox.ts';
import type { Runtime } from './runtime.ts';

interface BulletinsDeps {
  readonly mailbox: Mailbox;
  readonly runtime: Runtime;
}

/** The effect must not wait on a client. */
type Listener = (bulletin: Bulletin) => Effect;

/** Instructions that concern every shard of every host, such as a revocation. */
export class Bulletins {
  readonly #deps: BulletinsDeps;
  /** What the bridge hands over at its start, which is before anybody listens. */
  readonly #early = new Map<string, Bulletin>();
  readonly #underWay = new Set<Promise<unknown>>();
  #listener: Listener | undefined;

  constructor(deps: BulletinsDeps) {
    this.#deps = deps;
  }

  /** The listener may be given the same bulletin more than once. */
  listen(listener: Listener): void {
    this.#listener = listener;
    for (const bulletin of this.#early.values()) void this.receive(bulletin);
    this.#early.clear();
  }

  /**
   * Resolves when it has taken effect on this host, and rejects if that is not known within `patienceMs`. A shard
   * that dies meanwhile takes its clients with it.
   */
  postHere(bulletin: Bulletin, patienceMs?: number): Promise<void> {
    const { mailbox, runtime } = this.#deps;
    mailbox.broadcast({ kind: 'bulletin', bulletin });
    return new Promise((resolve, reject) => {
      const silent = new Set(Array.from({ length: mailbox.shardCount }, (_, shard) => shard));
      const giveUp = (): void => {
        const message = `Not confirmed by shard ${[...silent].join(', ')} of this host; send it again`;
        reject(new RingcastError('unavailable', message));
      };
      const cancel = patienceMs === undefined ? undefined : runtime.after(patienceMs, giveUp);
      for (const shard of [...silent])
        mailbox.request(shard, { ask: 'obeyed' }, () => {
          silent.delete(shard);
          if (silent.size === 0) resolve(cancel?.());
        });
    });
  }

  receive(bulletin: Bulletin): Effect {
    if (this.#listener === undefined) return void this.#early.set(bulletin.key, bulletin);
    if (bulletin.isMissed) return this.postHere({ ...bulletin, isMissed: false }).then(() => undefined);
    const effect = this.#listener(bulletin);
    if (effect === undefined) return;
    this.#underWay.add(effect);
    void effect.then(() => this.#underWay.delete(effect));
    return effect;
  }

  /** Resolves when all that has been received so far has taken effect on this shard. */
  async obeyed(): Promise<null> {
    await Promise.all(this.#underWay);
    return null;
  }
}
