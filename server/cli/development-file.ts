import { mkdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { homedir } from 'node:os';
import { dirname, join } from 'node:path';

/** What a development server leaves for the other commands of the same account, as its secret is random. */
export interface SigningKey {
  readonly secret: string;
  readonly issuer?: string | undefined;
  readonly audience?: string | undefined;
}

function pathFor(port: number): string {
  return join(
    process.env.XDG_CACHE_HOME || join(homedir(), '.cache'),
    'ringcast',
    `development-${port}.json`,
  );
}

/** Keeps the key until this process exits. Where home cannot be written, the printed tokens still work. */
export function shareDevelopmentKey(port: number, key: SigningKey): void {
  try {
    const path = pathFor(port);
    mkdirSync(dirname(path), { recursive: true, mode: 0o700 });
    rmSync(path, { force: true });
    writeFileSync(path, JSON.stringify({ pid: process.pid, key }), { mode: 0o600, flag: 'wx' });
    process.once('exit', () => rmSync(path, { force: true }));
  } catch {
    return;
  }
}

export function findDevelopmentKey(port: number): SigningKey | undefined {
  try {
    const { pid, key } = JSON.parse(readFileSync(pathFor(port), 'utf8')) as { pid: number; key: SigningKey };
    // A server that was killed leaves its file behind. Signal 0 only asks whether the process exists.
    process.kill(pid, 0);
    return key;
  } catch {
    return undefined;
  }
}
