import { appendFile, readFile, rename, writeFile } from 'node:fs/promises';
import { decodeText } from '../../core/text.ts';
import type { Revocation } from './revocations.ts';

const DURABLY = { mode: 0o600, flush: true };

/** Revocations as lines of JSON, for a host that has no Redis to keep them over a restart. */
export class RevocationFile {
  readonly #path: string;

  constructor(path: string) {
    this.#path = path;
  }

  /** Rejects if the file holds anything else, since to go on would let revoked tokens in. */
  async read(): Promise<Revocation[]> {
    const lines = decodeText(await readFile(this.#path, { flag: 'a+' })).split(/\r\n?|\n/);
    return lines.flatMap((line, at) => {
      // A crash or a full disk can leave a line unfinished. Nobody was told that it had been kept.
      if (line.trim() === '' || ('{"key":"'.startsWith(line.slice(0, 8)) && !/\d}\s*$/.test(line))) return [];
      const revocation = parse(line);
      if (revocation === undefined) throw new Error(`line ${at + 1} of ${this.#path} is not a revocation`);
      return revocation;
    });
  }

  /** Starts a line of its own, whatever the file ends with. */
  append(revocation: Revocation): Promise<void> {
    return appendFile(this.#path, `\n${JSON.stringify(revocation)}`, DURABLY);
  }

  /** Only while nobody can append. A reader sees the old file or the new. */
  async rewrite(revocations: Iterable<Revocation>): Promise<void> {
    const draft = `${this.#path}.new`;
    await writeFile(
      draft,
      [...revocations].map((revocation) => JSON.stringify(revocation)).join('\n'),
      DURABLY,
    );
    await rename(draft, this.#path);
  }
}

function parse(line: string): Revocation | undefined {
  try {
    const { key, issuedBeforeMs, keepUntil } = JSON.parse(line) as Revocation;
    const isSound = typeof key === 'string' && Number.isFinite(issuedBeforeMs) && Number.isFinite(keepUntil);
    return isSound ? { key, issuedBeforeMs, keepUntil } : undefined;
  } catch {
    return undefined;
  }
}
