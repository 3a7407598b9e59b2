import { spawn, spawnSync, type ChildProcess } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import net, { type AddressInfo } from 'node:net';
import { tmpdir } from 'node:os';
import { delimiter, join } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { onServerCore } from './cores.ts';
import { familyOf, usageOf, type Usage } from './usage.ts';

export interface Launch {
  command: string[];
  /** The loopback port whose first HTTP answer shows that the server is up. */
  port: number;
  environment?: Record<string, string>;
  /** Written to the server's working folder, which is temporary. */
  files?: Record<string, string>;
  ipc?: boolean;
}

export interface Launched {
  child: ChildProcess;
  usage(): Usage;
  stop(): Promise<void>;
}

const START_TIMEOUT_MS = 30_000;
// Debian keeps nginx and nats-server in a folder that is not on a user's PATH.
const PATH = [process.env.PATH, '/usr/sbin'].join(delimiter);
const cleanUps = new Set<() => void>();
process.on('exit', () => cleanUps.forEach((cleanUp) => cleanUp()));

export async function freePort(): Promise<number> {
  const probe = net.createServer().listen(0, '127.0.0.1');
  await once(probe, 'listening');
  const { port } = probe.address() as AddressInfo;
  await once(probe.close(), 'close');
  return port;
}

/** The first version number that a command prints. Throws `advice` where it cannot be run. */
export function versionFrom([program, ...args]: string[], advice: string): string {
  const { stdout, stderr, status } = spawnSync(program!, args, { encoding: 'utf8', env: { PATH } });
  if (status !== 0) throw new Error(advice);
  return /\d+\.\d+\.\d+/.exec(stdout + stderr)?.[0] ?? 'unknown';
}

/** Starts a server on its core. It inherits no settings, and does not outlive this process. */
export async function launch({ command, port, environment, files = {}, ipc }: Launch): Promise<Launched> {
  const cwd = mkdtempSync(join(tmpdir(), 'ringcast-bench-'));
  for (const [name, text] of Object.entries(files)) writeFileSync(join(cwd, name), text);
  const [program, ...args] = onServerCore(command);
  const child = spawn(program!, args, {
    cwd,
    env: { PATH, ...environment },
    stdio: ['ignore', 'pipe', 'pipe', ipc ? 'ipc' : 'ignore'],
    detached: true,
  });
  let output = '';
  const remember = (text: unknown) => (output = (output + String(text)).slice(-2000));
  child.on('error', remember);
  child.stdout!.on('data', remember);
  child.stderr!.on('data', remember);
  const closed = new Promise((resolve) => child.once('close', resolve));
  const running = () => child.pid !== undefined && child.exitCode === null && child.signalCode === null;
  const cleanUp = () => {
    if (!cleanUps.delete(cleanUp)) return;
    if (running()) process.kill(-child.pid!, 'SIGKILL');
    rmSync(cwd, { recursive: true, force: true });
  };
  cleanUps.add(cleanUp);
  const stop = async () => {
    cleanUp();
    await closed;
  };
  if (!(await comesUp(port, running))) {
    await stop();
    throw new Error(`${command[0]} did not start: ${output.trim()}`);
  }
  const pids = familyOf(child.pid!);
  return { child, usage: () => usageOf(pids), stop };
}

async function comesUp(port: number, running: () => boolean): Promise<boolean> {
  const signal = AbortSignal.timeout(START_TIMEOUT_MS);
  while (running() && !signal.aborted) {
    try {
      const response = await fetch(`http://127.0.0.1:${port}/healthz`, { signal });
      await response.body?.cancel();
      return true;
    } catch {
      await setTimeout(25);
    }
  }
  return false;
}
