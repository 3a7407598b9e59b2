import { destination, type Logger, pino } from 'pino';
import type { Settings } from './settings/index.ts';

/** Each thread writes its own whole lines, at once: nothing is logged per message, and a crash loses none. */
export function createLog({ logLevel }: Settings, bindings: object = {}): Logger {
  return pino(
    { level: logLevel, base: { pid: process.pid, ...bindings } },
    destination({ fd: 1, sync: true }),
  );
}
