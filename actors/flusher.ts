import type { Bridge } from './bridge/bridge.ts';
import type { Connections } from './connection/connections.ts';
import type { Feeds } from './connection/feeds.ts';
import type { Mailbox } from './mailbox.ts';
import type { Mesh } from './ring/mesh.ts';
import type { Runtime } from './runtime.ts';

const SLICE_TOPICS = 16;
const MANY_WRITES = 64;
const MAX_WAITING_TOPICS = 4096;
/** A flush may take this long, or as long as all else has taken since the last. */
const MIN_FLUSH_MS = 1;
const OVERDUE_MS = 5;

interface FlusherDeps {
  readonly runtime: Runtime;
  readonly mesh: Mesh;
  readonly mailbox: Mailbox;
  readonly feeds: Feeds;
  readonly connections: Connections;
  readonly bridge: Pick<Bridge, 'flush' | 'isBusy'>;
  readonly afterFlush: () => void;
}

/**
 * Decides when a shard's output leaves: after the input at hand, so that a quiet shard writes at once and
 * a busy one batches by itself.
 *
 * A flush serves the topics that have waited longest, a slice at a time, and goes back to reading once it
 * has had its share of time. A round over a thousand sockets takes tens of milliseconds: done in one piece,
 * it would make a message wait for two rounds, and a new client for one at each step.
 */
export class Flusher {
  readonly #deps: FlusherDeps;
  #scheduled = false;
  #slicedAt = 0;
  #sourcesRead = 0;
  #peersFlushedAt = 0;

  constructor(deps: FlusherDeps) {
    this.#deps = deps;
  }

  schedule(): void {
    if (this.#scheduled) return;
    this.#scheduled = true;
    this.#deps.runtime.defer(this.#flush);
  }

  /**
   * A source with a socket of its own has given all that it had. A pass over a thousand such sockets is
   * long too, so slices are served in the middle of it, unless that would take many more writes than reads.
   */
  sourceRead(): void {
    if (++this.#sourcesRead < SLICE_TOPICS) return;
    const { feeds, connections, runtime } = this.#deps;
    this.#sourcesRead = 0;
    if (runtime.now() - this.#peersFlushedAt > MIN_FLUSH_MS) this.#flushPeers();
    if (!feeds.gathersForAtMost(MANY_WRITES)) return;
    feeds.flush();
    connections.flushSlice();
  }

  /** Flushes now if output may have waited long, ahead of work that can wait. */
  hurry(): void {
    if (this.#scheduled && this.#deps.runtime.now() - this.#slicedAt >= OVERDUE_MS) this.#flush();
  }

  get #waitingTopics(): number {
    return this.#deps.mailbox.bundles.count + this.#deps.feeds.gatheringCount;
  }

  readonly #flush = (): void => {
    const { mailbox, connections, mesh, bridge, afterFlush } = this.#deps;
    this.#serveTopics();
    this.#scheduled = false;
    this.#sourcesRead = 0;
    this.#flushPeers();
    connections.flush();
    if (this.#waitingTopics > 0) this.schedule();
    mesh.board.setCongested(mesh.index, mesh.isBackedUp || bridge.isBusy);
    mailbox.releaseWaiters();
    afterFlush();
  };

  #serveTopics(): void {
    const { mailbox, feeds, connections, runtime } = this.#deps;
    const startedAt = runtime.now();
    const until = startedAt + Math.max(MIN_FLUSH_MS, startedAt - this.#slicedAt);
    do {
      mailbox.bundles.sendOldest(SLICE_TOPICS);
      feeds.flush(SLICE_TOPICS);
      // Other shards and Redis can work while we write to many sockets. For a few, it is not worth a wake-up.
      if (connections.unflushedCount > MANY_WRITES) this.#flushPeers();
      connections.flushSlice();
      this.#slicedAt = runtime.now();
    } while (this.#waitingTopics > (this.#slicedAt < until ? 0 : MAX_WAITING_TOPICS));
  }

  #flushPeers(): void {
    this.#deps.bridge.flush?.();
    this.#deps.mesh.flush();
    this.#peersFlushedAt = this.#deps.runtime.now();
  }
}
