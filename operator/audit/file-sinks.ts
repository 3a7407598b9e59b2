import { write } from 'node:fs';
import { appendFile } from 'node:fs/promises';
import { setTimeout as sleep } from 'node:timers/promises';
import { promisify } from 'node:util';
import type { AuditRecord, AuditSink } from './audit-queue.ts';

/** Node appends this much in one system call, so that the lines of two shards never mix. */
const FILE_BATCH_BYTES = 256 * 1024;
/** A pipe takes this much whole, so that no line of the log or of another shard lands inside a record. */
const PIPE_BATCH_BYTES = 4096;
const FULL_PIPE_WAIT_MS = 5;
const writeBytes = promisify(write);

/** Opens the file for each batch, so that it can be rotated with no signal. Rejects if it cannot be written. */
export async function openFileSink(path: string): Promise<AuditSink> {
  const append = (text: string): Promise<void> => appendFile(path, text, { mode: 0o600 });
  await append('');
  let mayBeTorn = false;
  return {
    maxBatchBytes: FILE_BATCH_BYTES,
    async write(records) {
      await append((mayBeTorn ? '\n' : '') + linesOf(records)).catch((error: NodeJS.ErrnoException) => {
        // A full disk can take half a line, which must not swallow the next.
        mayBeTorn ||= error.syscall !== 'open';
        throw error;
      });
      mayBeTorn = false;
    },
  };
}

export const standardOutputSink: AuditSink = {
  maxBatchBytes: PIPE_BATCH_BYTES,
  async write(records) {
    const bytes = Buffer.from(linesOf(records));
    for (let offset = 0; offset < bytes.length;) {
      try {
        offset += (await writeBytes(1, bytes.subarray(offset))).bytesWritten;
      } catch (error) {
        if ((error as NodeJS.ErrnoException).code !== 'EAGAIN') throw error;
        await sleep(FULL_PIPE_WAIT_MS, undefined, { ref: false });
      }
    }
  },
};

function linesOf(records: readonly AuditRecord[]): string {
  return records.map(({ line }) => `${line}\n`).join('');
}
