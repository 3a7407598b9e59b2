import type { PatternIndex } from '../../core/pattern-index.ts';
import { ChannelReader } from './channel-reader.ts';
import type { Partition } from './partition.ts';
import type { BridgeSetup } from './setup.ts';

export const ANNOUNCEMENT_CHANNEL = 'active';

/** Tells the shard of a partition's topics that become active and match one of its wildcards. */
export class Announcements extends ChannelReader {
  readonly #setup: BridgeSetup;
  readonly #patterns: PatternIndex<string>;

  constructor(partition: Partition, setup: BridgeSetup, patterns: PatternIndex<string>) {
    super(partition);
    this.#setup = setup;
    this.#patterns = patterns;
  }

  published(payload: Buffer): void {
    for (const topic of String(payload).split(' ')) this.#announce(topic);
  }

  protected async catchUp(since: number): Promise<void> {
    const { partition } = this;
    for (let after = since; after > 0;) {
      const [next, topics] = await partition.queue.ask('active', after);
      partition.backdated(since, () => topics.forEach((topic) => this.#announce(String(topic))));
      after = next;
    }
    if (since < partition.state!.forgottenUntil) this.#setup.host.rediscover();
  }

  #announce(topic: string): void {
    if (this.#setup.isHome(topic) && this.#patterns.match(topic).size > 0) this.#setup.host.announce(topic);
  }
}
