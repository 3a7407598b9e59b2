import { existsSync, mkdirSync } from 'node:fs';
import { join } from 'node:path';
import type { MessagePort } from 'node:worker_threads';
import { homeOf } from '../actors/mailbox.ts';
import { CleanStop } from './clean-stop.ts';
import { Database } from './database.ts';
import type { Batch, Progress, Saved, StoragePlan } from './protocol.ts';
import { RowWriter } from './rows.ts';

const RETRY_MS = 1000;
const UPKEEP_MS = 2000;
const CHUNK_BYTES = 4 * 1024 * 1024;

/** One life of one shard. */
interface Client {
  readonly port: MessagePort;
  waiting?: Batch | undefined;
  /** Set once its last batch has been written. */
  unknownUntil?: number | undefined;
}

/** The storage thread's side: it hands each shard its rows, and commits their batches together. */
export class Store {
  readonly #shardCount: number;
  readonly #database: Database;
  readonly #cleanStop: CleanStop;
  readonly #nextId = new SharedArrayBuffer(8);
  readonly #clients = new Map<number, Client>();
  /** Read at the start, for each shard's first life. */
  readonly #unclaimed = new Map<number, Saved>();
  readonly #upkeep: NodeJS.Timeout;
  #commit: NodeJS.Timeout | undefined;
  #needsUpkeep = true;

  /** Reads and checks everything before anything is changed. */
  constructor({ folder, shardCount }: StoragePlan) {
    const path = join(folder, 'ringcast.db');
    mkdirSync(folder, { recursive: true, mode: 0o700 });
    this.#shardCount = shardCount;
    this.#cleanStop = new CleanStop(folder);
    const isNew = !existsSync(path);
    this.#database = new Database(path, isNew || this.#cleanStop.read() === undefined);
    try {
      if (isNew) this.#cleanStop.remove();
      const { chunks, lastId } = this.#read(() => true);
      new BigInt64Array(this.#nextId)[0] = BigInt(lastId + 1);
      // Only now, with the lock held: a predecessor may have been stopping a moment ago.
      const unknownUntil = this.#cleanStop.read();
      for (const [shard, own] of chunks.entries()) this.#unclaimed.set(shard, this.#saved(own, unknownUntil));
    } catch (error) {
      this.#database.close();
      throw error;
    }
    this.#upkeep = setInterval(() => this.#keepUp(), UPKEEP_MS);
  }

  attach(shard: number, port: MessagePort): void {
    const client: Client = { port };
    // What its predecessor still had on the way would contradict the rows that this one starts from.
    this.#clients.get(shard)?.port.close();
    this.#clients.set(shard, client);
    const saved =
      this.#unclaimed.get(shard) ?? this.#saved(this.#read((home) => home === shard).chunks[shard]!);
    this.#unclaimed.delete(shard);
    port.postMessage(
      saved,
      saved.chunks.map(({ buffer }) => buffer as ArrayBuffer),
    );
    port.on('message', (batch: Batch) => {
      client.waiting = batch;
      this.#commit ??= setTimeout(() => this.#write());
    });
  }

  begin(): void {
    this.#cleanStop.remove();
  }

  /** Throws unless all that every shard had is on the disk. */
  close(): void {
    clearInterval(this.#upkeep);
    clearTimeout(this.#commit);
    const clients = [...this.#clients.values()];
    for (const { port } of clients) port.close();
    try {
      const times = clients.flatMap(({ unknownUntil }) => unknownUntil ?? []);
      if (times.length < this.#shardCount) throw new Error('not every shard has saved its state');
      this.#cleanStop.write(Math.max(...times));
    } finally {
      this.#database.close();
    }
  }

  #saved(chunks: Uint8Array[], cleanUnknownUntil?: number): Saved {
    const isWhole = cleanUnknownUntil !== undefined;
    return { chunks, isWhole, unknownUntil: cleanUnknownUntil ?? Date.now() - 1, nextId: this.#nextId };
  }

  /** Rows belong to topics and not to shards, so the number of shards may change between two starts. */
  #read(isWanted: (home: number) => boolean): { chunks: Uint8Array[][]; lastId: number } {
    const chunks = Array.from({ length: this.#shardCount }, (): Uint8Array[] => []);
    const writers = chunks.map(() => new RowWriter());
    let lastId = 0;
    this.#database.read((row) => {
      const home = homeOf(row.topic, this.#shardCount);
      lastId = row.id;
      if (!isWanted(home)) return;
      if (writers[home]!.sizeBytes + row.body.length > CHUNK_BYTES) {
        chunks[home]!.push(writers[home]!.finish());
        writers[home] = new RowWriter(CHUNK_BYTES + 1024);
      }
      writers[home]!.add(row);
    });
    for (const [home, writer] of writers.entries()) chunks[home]!.push(writer.finish());
    return { chunks, lastId };
  }

  #write(): void {
    const clients = [...this.#clients.values()].filter(({ waiting }) => waiting);
    const batches = clients.map(({ waiting }) => waiting!);
    this.#commit = undefined;
    this.#needsUpkeep = true;
    try {
      this.#database.write(batches);
    } catch (error) {
      this.#commit = setTimeout(() => this.#write(), RETRY_MS);
      return tell(clients, { kind: 'failed', cause: (error as Error).message });
    }
    if (batches.some(({ purges }) => purges)) this.#attempt(clients, () => this.#database.checkpoint());
    for (const client of clients) {
      client.unknownUntil = client.waiting!.unknownUntil;
      client.waiting = undefined;
    }
    tell(clients, { kind: 'written' });
  }

  #keepUp(): void {
    if (!this.#needsUpkeep) return;
    this.#attempt([...this.#clients.values()].slice(0, 1), () => {
      // First, since on a full disk that is what makes room.
      this.#database.checkpoint();
      this.#needsUpkeep = this.#database.shrink();
    });
  }

  #attempt(concerned: readonly Client[], upkeep: () => void): void {
    try {
      upkeep();
    } catch (error) {
      tell(concerned, { kind: 'failed', cause: (error as Error).message });
    }
  }
}

function tell(clients: readonly Client[], progress: Progress): void {
  for (const { port } of clients) port.postMessage(progress);
}
