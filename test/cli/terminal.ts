import { spawn } from 'node:child_process';
import { EventEmitter, once } from 'node:events';
import type { TestContext } from 'node:test';
import { fileURLToPath } from 'node:url';
import { temporaryFolder } from '../access/fixtures.ts';

const MAIN = fileURLToPath(new URL('../../server/cli/main.ts', import.meta.url));

/** A user's shell: an empty folder that is also home, and none of the test runner's settings. */
export function openTerminal(t: TestContext, environment: Record<string, string> = {}) {
  const folder = temporaryFolder(t);
  const env = { PATH: process.env.PATH, HOME: folder, ...environment };
  const start = (program: string, args: string[]) => watch(t, spawn(program, args, { cwd: folder, env }));
  const ringcast = (...args: string[]) => start(process.execPath, [MAIN, ...args]);
  return {
    folder,
    env,
    ringcast,
    shell: (line: string) => start('sh', ['-c', `exec ${line}`]),
    /** Starts a development server on free ports, and points later commands at it. */
    async serve(...args: string[]) {
      const server = ringcast('serve', '--http-port', '0', '--ws-port', '0', ...args);
      const [, url] = await server.prints(/^(http\S+)\/console#token=\S+\n/m);
      Object.assign(env, { HTTP_PORT: new URL(url).port });
      return Object.assign(server, { url });
    },
  };
}

function watch(t: TestContext, child) {
  const output = { stdout: '', stderr: '' };
  const changes = new EventEmitter();
  let isClosed = false;
  for (const name of ['stdout', 'stderr'])
    child[name].setEncoding('utf8').on('data', (text) => changes.emit('change', (output[name] += text)));
  const done = once(child, 'close').then(([status]) => {
    isClosed = true;
    changes.emit('change');
    return { status, ...output };
  });
  t.after(() => child.kill('SIGKILL'));
  return {
    child,
    output,
    done,
    input(content: string | Buffer) {
      child.stdin.end(content);
      return done;
    },
    async prints(pattern: RegExp): Promise<RegExpExecArray> {
      for (;;) {
        const match = pattern.exec(output.stdout) ?? pattern.exec(output.stderr);
        if (match) return match;
        if (isClosed)
          throw new Error(`It exited before printing ${pattern}:\n${output.stdout}${output.stderr}`);
        await once(changes, 'change');
      }
    },
  };
}
