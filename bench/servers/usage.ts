import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { cpus } from 'node:os';

export interface Usage {
  cpuMs: number;
  rssBytes: number;
  /** The part of `cpuMs` that is Redis's, where the server has one. */
  redisCpuMs?: number;
}

export const UNKNOWN_USAGE: Usage = { cpuMs: NaN, rssBytes: NaN };

/** Threads and processes may end between being listed and being read. */
function readProc(path: string): string {
  try {
    return readFileSync(`/proc/${path}`, 'latin1');
  } catch {
    return '';
  }
}

/** A process and its descendants. */
export function familyOf(pid: number): number[] {
  if (!existsSync('/proc/self')) return [pid];
  const parents = readdirSync('/proc')
    .filter((name) => /^\d+$/.test(name))
    .map((name) => [Number(name), Number(/^PPid:\s+(\d+)/m.exec(readProc(`${name}/status`))?.[1])] as const);
  const family = [pid];
  for (const member of family)
    family.push(...parents.filter(([, parent]) => parent === member).map(([child]) => child));
  return family;
}

/** User and kernel time of every thread, to the nanosecond, and resident memory. Unknown without /proc. */
export function usageOf(pids: number[]): Usage {
  const usage = { cpuMs: 0, rssBytes: 0 };
  for (const pid of pids) {
    if (!existsSync(`/proc/${pid}/schedstat`)) return UNKNOWN_USAGE;
    for (const thread of readdirSync(`/proc/${pid}/task`))
      usage.cpuMs += Number(readProc(`${pid}/task/${thread}/schedstat`).split(' ')[0]) / 1e6;
    usage.rssBytes += Number(/^VmRSS:\s+(\d+)/m.exec(readProc(`${pid}/status`))?.[1]) * 1024;
  }
  return usage;
}

/** Returns a reading of the share of all cores' time that the hypervisor has withheld since this call. */
export function watchStolenTime(): () => number {
  // In hundredths of a second.
  const stolenMs = (): number => Number(readProc('stat').split(/\s+/)[8]) * 10;
  const [before, startMs] = [stolenMs(), performance.now()];
  return () => (stolenMs() - before) / (performance.now() - startMs) / cpus().length;
}
