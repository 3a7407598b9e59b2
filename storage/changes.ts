import type { ByteWriter } from '../core/bytes/byte-writer.ts';
import type { Batch } from './protocol.ts';
import { RowWriter } from './rows.ts';

/** Ids are taken so many at a time, which keeps each shard's new rows together in the file. */
const ID_BLOCK = 65_536;

/** What is `new`; that and what makes the rows fewer or smaller; or all that a clean stop needs. */
export type SaveMode = 'new' | 'tidy' | 'last';

/** The rows that a shard has added and removed since its last batch. */
export class Changes {
  readonly #nextId: BigInt64Array;
  #added = new RowWriter();
  #removed: number[] = [];
  #id = 0;
  #idsLeft = 0;

  constructor(nextId: SharedArrayBuffer) {
    this.#nextId = new BigInt64Array(nextId);
  }

  get isEmpty(): boolean {
    return this.#added.sizeBytes === 0 && this.#removed.length === 0;
  }

  /** Returns the row's id. It may be removed in a later batch, but not in this one. */
  add(kind: number, topic: string, writeBody: (out: ByteWriter) => void): number {
    if (this.#idsLeft === 0) {
      this.#id = Number(Atomics.add(this.#nextId, 0, BigInt(ID_BLOCK)));
      this.#idsLeft = ID_BLOCK;
    }
    this.#idsLeft--;
    writeBody(this.#added.begin(this.#id, kind, topic));
    this.#added.end();
    return this.#id++;
  }

  addJson(kind: number, topic: string, value: unknown): number {
    const text = JSON.stringify(value);
    return this.add(kind, topic, (out) => {
      out.reserve(text.length * 3);
      out.utf8(text);
    });
  }

  remove(id: number | undefined): void {
    if (id !== undefined) this.#removed.push(id);
  }

  take(): Pick<Batch, 'added' | 'removed'> {
    const taken = { added: this.#added.finish(), removed: this.#removed };
    this.#added = new RowWriter(Math.min(taken.added.length * 1.25, 4 * 1024 * 1024) | 0);
    this.#removed = [];
    return taken;
  }
}
