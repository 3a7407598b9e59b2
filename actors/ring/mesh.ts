import type { Board } from './board.ts';
import { allocateRing } from './layout.ts';
import { RingReader } from './ring-reader.ts';
import { RingWriter } from './ring-writer.ts';

/** The two rings between a shard and one of its peers, as that shard sees them. */
export interface RingPair {
  readonly outgoing: SharedArrayBuffer;
  readonly incoming: SharedArrayBuffer;
}

export type MeshHandler = (from: number, bytes: Buffer, start: number, end: number) => void;

/** New rings between two shards: the pair for the one, and the pair for the other. */
export function allocatePairs(capacityBytes: number): [RingPair, RingPair] {
  const [there, back] = [allocateRing(capacityBytes), allocateRing(capacityBytes)];
  return [
    { outgoing: there, incoming: back },
    { outgoing: back, incoming: there },
  ];
}

/** For each shard, its pair with each other shard. */
export function allocateMesh(shardCount: number, capacityBytes: number): (RingPair | undefined)[][] {
  const pairs = Array.from({ length: shardCount }, () =>
    new Array<RingPair | undefined>(shardCount).fill(undefined),
  );
  for (let one = 0; one < shardCount; one++) {
    for (let other = 0; other < one; other++)
      [pairs[one]![other], pairs[other]![one]] = allocatePairs(capacityBytes);
  }
  return pairs;
}

/**
 * One shard's rings to all the others.
 *
 * A shard always empties its incoming rings, so two full shards cannot deadlock. What bounds the staged
 * bytes is that new work waits: `hasRoom` is false while our ring to a shard is backed up, and while
 * that shard reports that its own rings are.
 */
export class Mesh {
  readonly index: number;
  readonly board: Board;
  readonly #writers: (RingWriter | undefined)[] = [];
  readonly #readers: (RingReader | undefined)[] = [];

  constructor(index: number, board: Board, pairs: readonly (RingPair | undefined)[]) {
    this.index = index;
    this.board = board;
    pairs.forEach((pair, peer) => pair && this.connect(peer, pair));
  }

  /** Replaces the rings to a peer, and forgets whatever was on its way through the old ones. */
  connect(peer: number, pair: RingPair): void {
    this.#writers[peer] = new RingWriter(pair.outgoing);
    this.#readers[peer] = new RingReader(pair.incoming);
  }

  writer(peer: number): RingWriter {
    return this.#writers[peer]!;
  }

  hasRoom(peer: number): boolean {
    return !isBackedUp(this.#writers[peer]) && !this.board.isCongested(peer);
  }

  get isBackedUp(): boolean {
    return this.#writers.some(isBackedUp);
  }

  get depthBytes(): number {
    return this.#writers.reduce((total, writer) => total + (writer?.depthBytes ?? 0), 0);
  }

  /** One publish of the tail and at most one wake-up for each peer. */
  flush(): void {
    for (let peer = 0; peer < this.#writers.length; peer++) {
      if (this.#writers[peer]?.flush()) this.board.ring(peer);
    }
  }

  poll(handle: MeshHandler): void {
    this.board.silence(this.index);
    this.#readers.forEach((reader, peer) => {
      if (reader?.take()) this.board.ring(peer);
      reader?.forEachRecord((bytes, start, end) => handle(peer, bytes, start, end));
    });
  }
}

function isBackedUp(writer: RingWriter | undefined): boolean {
  return writer !== undefined && writer.stagedBytes > writer.capacityBytes;
}
