import { closeSync, existsSync, fsyncSync, openSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';

/**
 * The file which says that the database has all that the host had. It is a file of its own because removing one
 * needs no room: on a full disk too, a crash must not pass for a clean stop.
 */
export class CleanStop {
  readonly #folder: string;
  readonly #path: string;

  constructor(folder: string) {
    this.#folder = folder;
    this.#path = join(folder, 'stopped-cleanly');
  }

  /** The time up to which the host knew nothing of messages. Absent if it did not stop cleanly. */
  read(): number | undefined {
    const found = existsSync(this.#path) && /^(\d+)\n$/.exec(readFileSync(this.#path, 'latin1'));
    return found ? Number(found[1]) : undefined;
  }

  write(unknownUntil: number): void {
    writeFileSync(this.#path, `${unknownUntil}\n`, { mode: 0o600, flush: true });
    this.#syncFolder();
  }

  remove(): void {
    rmSync(this.#path, { force: true });
    this.#syncFolder();
  }

  #syncFolder(): void {
    // Windows cannot sync a folder.
    if (process.platform === 'win32') return;
    const descriptor = openSync(this.#folder, 'r');
    try {
      fsyncSync(descriptor);
    } finally {
      closeSync(descriptor);
    }
  }
}
