import { execFile, spawn } from 'node:child_process';
import { once } from 'node:events';
import { delimiter, dirname } from 'node:path';
import { createInterface } from 'node:readline';
import type { TestContext } from 'node:test';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import { Inbox } from '../support/inbox.ts';

export const CHECKOUT = fileURLToPath(new URL('../..', import.meta.url));

/** The environment of a user's shell: without what `npm test` adds, and so with the system's own Node. */
export const SYSTEM_ENV: NodeJS.ProcessEnv = {
  ...Object.fromEntries(
    Object.entries(process.env).filter(
      ([name]) => !/^(npm_(?!config_(registry|cache)$)|NODE_TEST|NODE$|INIT_CWD)/.test(name),
    ),
  ),
  PATH: process.env
    .PATH!.split(delimiter)
    .filter((folder) => !folder.includes('node_modules'))
    .join(delimiter),
  npm_config_prefer_offline: 'true',
  npm_config_audit: 'false',
  npm_config_fund: 'false',
  npm_config_update_notifier: 'false',
};

/** The same, with the Node that runs the tests. */
export const CURRENT_NODE_ENV = {
  ...SYSTEM_ENV,
  PATH: dirname(process.execPath) + delimiter + SYSTEM_ENV.PATH,
};

/** Runs a command to its end and returns its standard output. A failure carries both outputs. */
export async function run(cwd: string, [program, ...args]: string[], env = SYSTEM_ENV): Promise<string> {
  const { stdout } = await promisify(execFile)(program, args, { cwd, env }).catch((error) => {
    throw new Error(`${error.message}\n${error.stdout}`, { cause: error });
  });
  return stdout.trim();
}

/** Starts a command that runs until the test ends. It gets a process group, since npm has children. */
export function launch(t: TestContext, cwd: string, [program, ...args]: string[], env = SYSTEM_ENV) {
  const child = spawn(program, args, { cwd, env, detached: true, stdio: ['ignore', 'pipe', 'pipe'] });
  const lines = new Inbox<string>();
  for (const input of [child.stdout, child.stderr])
    createInterface({ input }).on('line', (line) => lines.push(line));
  let running = true;
  const closed = once(child, 'close').then(() => {
    running = false;
    lines.push('');
  });
  t.after(async () => {
    if (running) process.kill(-child.pid!, 'SIGKILL');
    await closed;
  });
  return {
    lines: lines.all,
    /** The first group of the first line that matches. */
    async prints(pattern: RegExp): Promise<string> {
      const find = () => lines.all.map((line) => pattern.exec(line)).find(Boolean);
      await lines.until(() => find() || !running, String(pattern), 150_000);
      if (!find()) throw new Error(`It ended without printing ${pattern}:\n${lines.all.join('\n')}`);
      return find()![1];
    },
  };
}
