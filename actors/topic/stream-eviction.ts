import type { History } from '../../core/history/history.ts';
import { type Claim, isUser, type Tenant } from '../../core/limits/shares.ts';
import type { Mailbox } from '../mailbox.ts';
import type { HistoryBudget } from './history-budget.ts';
import type { Ending } from './open-streams.ts';
import type { HeldStream, TopicShares } from './topic-shares.ts';

/** Ending an answer is worse than refusing one, so only a holder of this many times the asker's gives way. */
const MARGIN = 2;
const NO_PLACE: Ending = {
  type: 'stream.error',
  code: 'stream_limit',
  message: 'The server is at STREAM_MAX_OPEN, and this user holds the most',
};
const NO_MEMORY: Ending = {
  type: 'stream.error',
  code: 'stream_too_large',
  message: 'The server has no memory left for open streams, and this user holds the most',
};

interface Topic {
  readonly history: History | undefined;
  readonly account: { streamEnded(id: string): void };
  readonly streams: { endStream(id: string, ending: Ending): void } | undefined;
}

type Ledgers = Pick<TopicShares<Topic>, 'openStreams' | 'hostHistory' | 'hostStreams'>;

/**
 * Makes room among the host's open streams, at the cost of the user who holds most. A service's are never ended.
 * If that user's streams are on another shard, the asker goes ahead while that shard is told.
 */
export class StreamEviction {
  readonly #budget: HistoryBudget;
  readonly #shares: Ledgers;
  readonly #mailbox: Pick<Mailbox, 'send'>;
  /** What the streams that were ended held, less what has been let in for it. Their memory comes free only later. */
  #freedBytes = 0;

  constructor(budget: HistoryBudget, shares: Ledgers, mailbox: Pick<Mailbox, 'send'>) {
    this.#budget = budget;
    this.#shares = shares;
    this.#mailbox = mailbox;
  }

  /** Returns whether the asker may open one more stream, although `STREAM_MAX_OPEN` are. */
  freePlace(asker: Tenant): boolean {
    const { hostStreams } = this.#shares;
    const largest = hostStreams.largest();
    // Services' streams are in no ledger, and count as one holder's.
    const held = isUser(asker)
      ? hostStreams.heldBy(asker)
      : Math.max(0, this.#budget.openStreams - hostStreams.total);
    if (largest === undefined || hostStreams.heldBy(largest) < (held + 1) * MARGIN) return false;
    return this.giveWay(largest, 'place') || this.#askElsewhere(largest, 'place');
  }

  /** Returns whether the asker may add so much to a stream, although the memory for them is used up. */
  freeBytes(asker: Tenant, sizeBytes: number): boolean {
    const { hostHistory, hostStreams } = this.#shares;
    const largest = hostHistory.largest((tenant) => hostStreams.heldBy(tenant) > 0);
    if (
      largest === undefined ||
      hostHistory.heldBy(largest) < (hostHistory.heldBy(asker) + sizeBytes) * MARGIN
    )
      return false;
    return this.giveWay(largest, sizeBytes) || this.#askElsewhere(largest, sizeBytes);
  }

  /** Ends a user's largest streams on this shard, for a place or for so many bytes. Returns whether it could. */
  giveWay(user: Tenant, need: 'place' | number): boolean {
    if (need === 'place') return this.#endLargestOf(user, NO_PLACE) > 0;
    while (this.#freedBytes < need) {
      const freedBytes = this.#endLargestOf(user, NO_MEMORY);
      if (freedBytes === 0) return false;
      this.#freedBytes += freedBytes;
    }
    this.#freedBytes -= need;
    return true;
  }

  #askElsewhere(user: Tenant, need: 'place' | number): boolean {
    const { hostStreams } = this.#shares;
    const shard = hostStreams.shardOf(user);
    if (shard === undefined) return false;
    if (need === 'place') hostStreams.deduct(shard, user, 1);
    this.#mailbox.send(shard, { kind: 'giveWay', user, need });
    return true;
  }

  /** Returns what the stream holds, or 0 if the user has none that is open yet. */
  #endLargestOf(user: Tenant, ending: Ending): number {
    const largest = this.#shares.openStreams.largestOf(user, openBytesOf);
    const sizeBytes = largest ? openBytesOf(largest) : 0;
    if (sizeBytes === 0) return 0;
    const { topic, id } = largest!.item;
    // At once, so that it is not chosen again while its ending is on the way.
    topic.account.streamEnded(id);
    topic.streams!.endStream(id, ending);
    return sizeBytes;
  }
}

function openBytesOf({ item: { topic, id } }: Claim<HeldStream<Topic>>): number {
  const log = topic.history?.stream(id);
  return log?.status === 'streaming' ? log.sizeBytes : 0;
}
