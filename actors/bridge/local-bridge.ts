import type { Runtime } from '../runtime.ts';
import type { Bridge, BridgeHost, Discovery, TopicInfo, TopicLink, TopicListener } from './bridge.ts';
import type { Journal } from './journal.ts';
import { LocalLink } from './local-link.ts';
import { LocalState } from './local-state.ts';

/** The bridge of a host that stands alone. With a journal, what it has outlives the shard. */
export class LocalBridge implements Bridge {
  readonly isReady = true;
  readonly isBusy = false;
  readonly takesBundles = true;
  readonly #state: LocalState;

  constructor(runtime: Runtime, idempotencyWindowMs: number, journal?: Journal) {
    this.#state = new LocalState(runtime, idempotencyWindowMs, journal);
  }

  async restore(announce: BridgeHost['announce']): Promise<void> {
    await this.#state.journal?.restore(announce);
  }

  link(topic: string, listener: TopicListener): TopicLink {
    return new LocalLink(this.#state, topic, listener);
  }

  async discover(pattern: string, since = Infinity): Promise<Discovery> {
    const lost = this.#state.retired.lost(pattern, since);
    const topics = this.#state.journal?.unloaded(pattern) ?? [];
    return { topics, lost, uncertain: this.#state.mayHaveLost(pattern, since) };
  }

  async listTopics(_prefix: string, _limit: number, here: TopicInfo[]): Promise<TopicInfo[]> {
    return here;
  }

  settledAt(now: number): number {
    return now - 1;
  }

  close(): Promise<void> {
    return this.#state.close();
  }

  // There are no other hosts to hear from or to tell.
  async watch(): Promise<void> {}
  unwatch(): void {}
  shareConnections(): void {}
  async connectionsElsewhere(): Promise<number> {
    return 0;
  }
  async post(): Promise<void> {}
}
