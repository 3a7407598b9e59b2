import { closeSync, openSync } from 'node:fs';
import { DatabaseSync, type StatementSync } from 'node:sqlite';
import { crc32 } from 'node:zlib';
import type { Batch } from './protocol.ts';
import { readRows, type Row } from './rows.ts';

/** Changes with anything in docs/storage.md's "Format" that an earlier release could not read. */
export const FORMAT_VERSION = 1;
/** "Ring", in ASCII. */
const APPLICATION_ID = 0x52696e67;
const SQLITE = { busy: 5, corrupt: 11, notADatabase: 26 };
/** Free pages are given back once they are this share of the file, so many at a time. */
const MAX_FREE_SHARE = 0.25;
const VACUUM_PAGES = 16_384;

type Columns = [id: number, kind: number, topic: string, body: Uint8Array, checksum: number];

const SCHEMA = `
  PRAGMA application_id = ${APPLICATION_ID};
  PRAGMA user_version = ${FORMAT_VERSION};
  CREATE TABLE records (
    id INTEGER PRIMARY KEY,
    kind INTEGER NOT NULL,
    topic TEXT NOT NULL,
    body BLOB NOT NULL,
    checksum INTEGER NOT NULL
  ) STRICT`;

/**
 * The SQLite file. Its one table has no index, and rows are only added at the end and removed by id: an index
 * by topic would have a page written for each topic in each commit.
 */
export class Database {
  readonly #path: string;
  readonly #db: DatabaseSync;
  readonly #insert: StatementSync;
  readonly #delete: StatementSync;

  /** Holds the file's lock until `close`. `mayBeNew` is false where an empty file must have lost its content. */
  constructor(path: string, mayBeNew: boolean) {
    this.#path = path;
    createPrivately(path);
    const db = (this.#db = new DatabaseSync(path));
    try {
      db.exec('PRAGMA locking_mode = EXCLUSIVE');
      if (mayBeNew && this.#pragma('page_count') === 0) this.#create();
      this.#check();
      db.exec('PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA secure_delete = ON');
      db.exec('BEGIN EXCLUSIVE; COMMIT');
      this.#insert = db.prepare('INSERT INTO records VALUES (?, ?, ?, ?, ?)');
      this.#delete = db.prepare('DELETE FROM records WHERE id = ?');
    } catch (error) {
      db.close();
      throw this.#explained(error);
    }
  }

  /** Every row, oldest first. Throws at one that is not as it was written. */
  read(take: (row: Row) => void): void {
    try {
      const select = this.#db.prepare('SELECT id, kind, topic, body, checksum FROM records ORDER BY id');
      // Arrays are cheaper to make than objects, where Node has them.
      select.setReturnArrays?.(true);
      for (const found of select.iterate()) {
        const [id, kind, topic, body, checksum] = (
          Array.isArray(found) ? found : Object.values(found)
        ) as Columns;
        const row = { id, kind, topic, body };
        if (checksum !== checksumOf(row)) throw this.#damaged(`row ${id} fails its checksum`);
        take(row);
      }
    } catch (error) {
      throw this.#explained(error);
    }
  }

  /** In one transaction, which is on the disk when this returns. */
  write(batches: readonly Batch[]): void {
    const db = this.#db;
    db.exec('BEGIN');
    try {
      for (const { added, removed } of batches) {
        // In order, so that each page is visited once.
        for (const id of Float64Array.from(removed).sort()) this.#delete.run(id);
        for (const row of readRows(added))
          this.#insert.run(row.id, row.kind, row.topic, row.body, checksumOf(row));
      }
      db.exec('COMMIT');
    } catch (error) {
      try {
        db.exec('ROLLBACK');
      } catch {
        // After a full disk or an I/O error, SQLite has rolled back by itself.
      }
      throw error;
    }
  }

  /** Empties the write-ahead log, which still holds removed rows. */
  checkpoint(): void {
    this.#db.exec('PRAGMA wal_checkpoint(TRUNCATE)');
  }

  /** Gives back some free pages if there are many. Returns whether it did. */
  shrink(): boolean {
    if (this.#pragma('freelist_count') <= this.#pragma('page_count') * MAX_FREE_SHARE) return false;
    this.#db.exec(`PRAGMA incremental_vacuum(${VACUUM_PAGES})`);
    return true;
  }

  close(): void {
    this.#db.close();
  }

  #create(): void {
    this.#db.exec(`PRAGMA auto_vacuum = INCREMENTAL; BEGIN; ${SCHEMA}; COMMIT`);
  }

  #check(): void {
    if (this.#pragma('page_count') === 0) throw this.#damaged('it is empty');
    if (this.#pragma('application_id') !== APPLICATION_ID)
      throw new Error(`${this.#path} is another program's database`);
    const version = this.#pragma('user_version');
    if (version > FORMAT_VERSION)
      throw new Error(
        `${this.#path} has format ${version}, from a newer release; this one reads ${FORMAT_VERSION}`,
      );
    const verdict = this.#pragma<string>('quick_check(1)');
    if (verdict !== 'ok') throw this.#damaged(verdict.split('\n').at(-1)!);
  }

  #pragma<Value = number>(name: string): Value {
    return Object.values(this.#db.prepare(`PRAGMA ${name}`).get()!)[0] as Value;
  }

  #explained(error: unknown): unknown {
    const { errcode = 0, message } = error as { errcode?: number; message: string };
    const code = errcode & 0xff;
    if (code === SQLITE.busy) return new Error(`another process holds ${this.#path}`);
    return code === SQLITE.corrupt || code === SQLITE.notADatabase ? this.#damaged(message) : error;
  }

  #damaged(detail: string): Error {
    return new Error(`${this.#path} is damaged (${detail}); restore it, or move it away to start empty`);
  }
}

/** SQLite would let every user read it. One that exists is not opened: closing it would release this process's locks. */
function createPrivately(path: string): void {
  try {
    closeSync(openSync(path, 'wx', 0o600));
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code !== 'EEXIST') throw error;
  }
}

function checksumOf({ kind, topic, body }: Row): number {
  return crc32(body, crc32(topic, kind));
}
