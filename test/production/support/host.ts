import { type ChildProcess, spawn, type SpawnOptions } from 'node:child_process';
import { once } from 'node:events';
import { tmpdir } from 'node:os';
import { createInterface } from 'node:readline';
import type { TestContext } from 'node:test';
import { fileURLToPath } from 'node:url';
import { homeOf } from '../../../actors/mailbox.ts';
import { Inbox } from '../../support/inbox.ts';
import { adminToken, Clients, SECRET, serviceToken } from '../../support/server.ts';
import type { SocketClient } from '../../support/socket-client.ts';
import type { Fault } from './faults.ts';

const MAIN = fileURLToPath(new URL('../../../server/cli/main.ts', import.meta.url));
const SERVE = [process.execPath, '--import', import.meta.resolve('./faults.ts'), MAIN, 'serve'];
const USUAL = {
  HOST: '127.0.0.1',
  HTTP_PORT: '0',
  WS_PORT: '0',
  WORKERS: '2',
  JWT_SECRET: SECRET,
  RATE_LIMIT_SERVICE: '0',
  // Many threads start here, and each would strip the types of every source again.
  NODE_COMPILE_CACHE: fileURLToPath(new URL('../../../node_modules/.cache/compiled', import.meta.url)),
};

/** A server in a process of its own, which takes signals and faults. */
export class Host extends Clients {
  readonly child: ChildProcess;
  readonly port: number;
  readonly log: Inbox<any>;
  /** The exit status. */
  readonly exited: Promise<number | null>;

  constructor(
    child: ChildProcess,
    port: number,
    scheme: string,
    log: Inbox<any>,
    exited: Promise<number | null>,
  ) {
    super(`${scheme}://127.0.0.1:${port}`, `${scheme.replace('http', 'ws')}://127.0.0.1:${port}/ws`);
    this.child = child;
    this.port = port;
    this.log = log;
    this.exited = exited;
  }

  /** `settings` are its environment. */
  static async start(
    t: TestContext,
    settings: object = {},
    { command = SERVE, ...options }: SpawnOptions & { command?: string[] } = {},
  ): Promise<Host> {
    const env = { PATH: process.env.PATH, ...USUAL, ...settings };
    const child = spawn(command[0], command.slice(1), {
      env,
      cwd: tmpdir(),
      ...options,
      stdio: ['ignore', 'pipe', 'pipe', 'ipc'],
    });
    const exited = once(child, 'close').then(([status]) => status);
    t.after(() => (child.kill('SIGKILL'), exited));
    const log = new Inbox<any>();
    for (const input of [child.stdout!, child.stderr!])
      createInterface({ input }).on('line', (line) =>
        log.push(line.startsWith('{') ? JSON.parse(line) : { msg: line }),
      );
    const { httpPort } = await log.take(({ msg }) => msg === 'Listening');
    return new Host(child, httpPort, 'TLS_CERT' in settings ? 'https' : 'http', log, exited);
  }

  static withFileLimit(t: TestContext, files: number, settings: object): Promise<Host> {
    return Host.start(t, settings, {
      command: ['sh', '-c', `ulimit -n ${files} && exec "$@"`, 'sh', ...SERVE],
    });
  }

  logged(start: string): Promise<any> {
    return this.log.take(({ msg }) => msg.startsWith(start), `the log line "${start}"`);
  }

  inject(shard: number, kind: Fault['kind']): void {
    this.child.send({ shard, kind });
  }

  /** Resolves to the log's line about the death, once the replacement serves. */
  async replace(shard: number, kind: Fault['kind'] = 'throw'): Promise<any> {
    this.inject(shard, kind);
    const death = await this.logged('A shard died');
    await this.logged('A shard has been replaced');
    return death;
  }
}

/** A topic that one of two shards is home to. */
export function topicOn(shard: number, prefix: string): string {
  for (let n = 0; ; n++) if (homeOf(`${prefix}.t${n}`, 2) === shard) return `${prefix}.t${n}`;
}

/** A WebSocket on a given shard. Idle sockets are opened meanwhile, to steer the next one there. */
export async function connectTo(host: Host, shard: number, as = serviceToken): Promise<SocketClient> {
  const count = async () =>
    (await host.http('GET', '/v1/stats', { token: adminToken })).json.shards[shard].connections;
  const before = await count();
  const fillers: SocketClient[] = [];
  for (;;) {
    const client = await host.connect(as);
    if ((await count()) > before) {
      await Promise.all(fillers.map((filler) => filler.close()));
      return client;
    }
    await client.close();
    fillers.push(await host.connect(null));
  }
}
