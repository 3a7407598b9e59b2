import { spawnSync } from 'node:child_process';

let serverCore: number | undefined;

function allowedCores(): number[] {
  const { stdout, status } = spawnSync('taskset', ['-p', String(process.pid)], { encoding: 'utf8' });
  const mask = status === 0 ? /([0-9a-f]+)\s*$/.exec(stdout)?.[1] : undefined;
  if (!mask) return [];
  const bits = [...BigInt(`0x${mask}`).toString(2)].reverse();
  return bits.flatMap((bit, core) => (bit === '1' ? [core] : []));
}

/** Keeps this process to one core and later servers to another. False where that cannot be done. */
export function divideCores(): boolean {
  if (serverCore !== undefined) return true;
  const cores = allowedCores();
  if (cores.length < 2) return false;
  // Linux numbers a core's two threads either side by side or half the count apart; 0 and last are neither.
  if (spawnSync('taskset', ['-a', '-cp', String(cores[0]), String(process.pid)]).status !== 0) return false;
  serverCore = cores.at(-1);
  return true;
}

/** The command line that runs `command`, with all its threads and children, on the server's core. */
export function onServerCore(command: string[]): string[] {
  return serverCore === undefined ? command : ['taskset', '-c', String(serverCore), ...command];
}
