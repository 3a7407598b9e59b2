import type { History } from '../../core/history/history.ts';
import { type Claim, isUser, type Tenant } from '../../core/limits/shares.ts';
import type { HistoryBudget } from './history-budget.ts';
import type { Ending } from './open-streams.ts';
import type { HeldStream, TopicShares } from './topic-shares.ts';

/** Ending an answer is worse than refusing one, so only a holder of this many times the asker's gives way. */
const MARGIN = 2;

interface Topic {
  readonly history: History | undefined;
  readonly account: { streamEnded(id: string): void };
  readonly streams: { endStream(id: string, ending: Ending): void } | undefined;
}

/** Makes room among a shard's open streams, at the cost of the user who holds most. A service's are never ended. */
export class StreamEviction {
  readonly #budget: HistoryBudget;
  readonly #shares: Pick<TopicShares<Topic>, 'history' | 'openStreams'>;
  /** What the streams that were ended held, less what has been let in for it. Their memory comes free only later. */
  #freedBytes = 0;

  constructor(budget: HistoryBudget, shares: Pick<TopicShares<Topic>, 'history' | 'openStreams'>) {
    this.#budget = budget;
    this.#shares = shares;
  }

  /** Returns whether the asker may open one more stream, although `STREAM_MAX_OPEN` are. */
  freePlace(asker: Tenant): boolean {
    const { openStreams } = this.#shares;
    const largest = openStreams.largest();
    // Services' streams are in no ledger, and count as one holder's.
    const held = isUser(asker)
      ? openStreams.heldBy(asker)
      : Math.max(0, this.#budget.openStreamsHere - openStreams.total);
    if (largest === undefined || openStreams.heldBy(largest) < (held + 1) * MARGIN) return false;
    const message = 'The server is at STREAM_MAX_OPEN, and this user holds the most';
    return this.#endLargestOf(largest, { type: 'stream.error', code: 'stream_limit', message }) > 0;
  }

  /** Returns whether the asker may add so much to a stream, although the memory for them is used up. */
  freeBytes(asker: Tenant, sizeBytes: number): boolean {
    const { history, openStreams } = this.#shares;
    const message = 'The server has no memory left for open streams, and this user holds the most';
    const ending = { type: 'stream.error', code: 'stream_too_large', message } as const;
    do {
      const largest = history.largest((tenant) => openStreams.heldBy(tenant) > 0);
      if (largest === undefined || history.heldBy(largest) < (history.heldBy(asker) + sizeBytes) * MARGIN)
        return false;
      if (this.#freedBytes >= sizeBytes) break;
      const freedBytes = this.#endLargestOf(largest, ending);
      if (freedBytes === 0) return false;
      this.#freedBytes += freedBytes;
    } while (this.#freedBytes < sizeBytes);
    this.#freedBytes -= sizeBytes;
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
