import { execFile } from 'node:child_process';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import { onServerCore } from '../servers/cores.ts';
import type { Finding, Workload } from './workload.ts';

const PROGRAM = fileURLToPath(new URL('ring-threads.ts', import.meta.url));
const START_TIMEOUT_MS = 30_000;

async function sendRecords(kind: string, seconds: number): Promise<Finding> {
  const [program, ...args] = onServerCore([process.execPath, PROGRAM, kind, String(seconds)]);
  const { stdout } = await promisify(execFile)(program!, args, {
    timeout: START_TIMEOUT_MS + seconds * 1000,
  });
  return { values: JSON.parse(stdout) as Finding['values'] };
}

export const ring: Workload = {
  name: 'ring',
  title: 'Ring against postMessage, 200-byte records',
  remote: false,
  columns: [
    { metric: 'bestRate', label: 'Records/s', spread: true },
    { metric: 'cpuUsPerRecord', label: 'CPU µs each', spread: true },
  ],
  async measure(bench) {
    if (bench.field.ringcasts({}).length === 0) return;
    const channels = [{ name: 'Ring' }, { name: 'postMessage' }];
    await bench.repeat(channels, ({ name }) => sendRecords(name, bench.method.stepSeconds / 2));
  },
};
