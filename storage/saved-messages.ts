import type { History } from '../core/history/history.ts';
import type { Records } from '../core/history/message-log.ts';
import type { Changes } from './changes.ts';
import { KIND } from './rows.ts';

const MAX_ROW_BYTES = 32 * 1024;

interface Run extends Omit<Records, 'bytes'> {
  readonly id: number;
  readonly sizeBytes: number;
}

/** The rows of one topic's plain messages. Each is a run of them, as they lie in memory. */
export class SavedMessages {
  readonly #changes: Changes;
  readonly #history: History;
  /** In the order of their offsets. */
  #runs: Run[];
  #savedOffset: number;

  constructor(
    changes: Changes,
    history: History,
    ids: readonly number[] = [],
    loaded: readonly Records[] = [],
  ) {
    this.#changes = changes;
    this.#history = history;
    this.#runs = loaded.map((records, index) => runOf(ids[index]!, records));
    this.#savedOffset = loaded.at(-1)?.lastOffset ?? 0;
  }

  /**
   * Adds what is new. With `tidies`, also writes again each row that holds something expired or dropped, and
   * joins the newest rows while each is at most twice those after it: a slow topic so has a few rows, and not
   * one for each message, which a start would take long to read.
   */
  save(now: number, tidies: boolean): void {
    const { firstRecordOffset } = this.#history.plainMessages;
    const isGone = ({ lastOffset }: Run): boolean => lastOffset < firstRecordOffset;
    if (this.#runs.length > 0 && isGone(this.#runs[0]!)) this.#replace(isGone, () => []);
    if (tidies) {
      const joined = this.#joinable();
      if (joined > 1) {
        const runs = this.#runs.splice(-joined);
        for (const { id } of runs) this.#changes.remove(id);
        this.#savedOffset = runs[0]!.firstOffset - 1;
      }
      this.#replace(
        ({ firstOffset, expiresAt }) => firstOffset < firstRecordOffset || expiresAt <= now,
        ({ firstOffset, lastOffset }) => this.#add(firstOffset - 1, lastOffset, now),
      );
    }
    if (this.#savedOffset === this.#history.offset) return;
    this.#runs = this.#runs.concat(this.#add(this.#savedOffset, Infinity, now));
    this.#savedOffset = this.#history.offset;
  }

  clear(): void {
    for (const { id } of this.#runs) this.#changes.remove(id);
  }

  #joinable(): number {
    let [count, sizeBytes] = [1, this.#runs.at(-1)?.sizeBytes ?? 0];
    for (; count < this.#runs.length; count++) {
      const before = this.#runs.at(-count - 1)!.sizeBytes;
      if (before > sizeBytes * 2 || before + sizeBytes > MAX_ROW_BYTES) break;
      sizeBytes += before;
    }
    return count;
  }

  #replace(isStale: (run: Run) => boolean, successors: (run: Run) => Run[]): void {
    if (!this.#runs.some(isStale)) return;
    this.#runs = this.#runs.flatMap((run) => {
      if (!isStale(run)) return run;
      this.#changes.remove(run.id);
      return successors(run);
    });
  }

  #add(afterOffset: number, upToOffset: number, now: number): Run[] {
    const { topic, plainMessages } = this.#history;
    return Array.from(plainMessages.records(afterOffset, upToOffset, MAX_ROW_BYTES, now), (records) => {
      const id = this.#changes.add(KIND.messages, topic, (out) => {
        out.reserve(records.bytes.length);
        out.bytes(records.bytes);
      });
      return runOf(id, records);
    });
  }
}

function runOf(id: number, { bytes, firstOffset, lastOffset, expiresAt }: Records): Run {
  return { id, sizeBytes: bytes.length, firstOffset, lastOffset, expiresAt };
}
