import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { Agent, type ClientRequest, request } from 'node:http';
import { text } from 'node:stream/consumers';
import { fileURLToPath } from 'node:url';
import { WebSocket } from 'ws';
import { SECRET, signToken } from '../servers/credentials.ts';
import { freePort, launch, type Launched } from '../servers/launch.ts';

export const MB = 2 ** 20;
export const CAP_MB = 512;
/** The build, as the image runs it. From the sources, every thread would also hold Node's type stripper. */
const CLI = fileURLToPath(new URL('../../dist/server/cli/main.js', import.meta.url));
const SERVICE = await signToken({ sub: 'soak', scope: 'pubsub:service pubsub:admin' });

export function userToken(id: string): Promise<string> {
  return signToken({ sub: id, pubsub: { subscribe: ['**'], publish: ['**'] } });
}

/** A server of two shards on loopback, told that it has 512 MB, and killed if it is seen to use more. */
export class Target {
  readonly port: number;
  readonly token = SERVICE;
  /** Why the server is no longer whole, if it is not. */
  fault: string | undefined;
  readonly #server: Launched;
  readonly #agent = new Agent({ keepAlive: true });
  readonly #watch: NodeJS.Timeout;
  #peakMb = 0;

  static async start(settings: Record<string, string> = {}, openFiles?: number): Promise<Target> {
    const port = await freePort();
    const limit = openFiles === undefined ? [] : ['prlimit', `--nofile=${openFiles}`];
    const environment = {
      ...{ HOST: '127.0.0.1', HTTP_PORT: String(port), WS_PORT: String(port), JWT_SECRET: SECRET },
      ...{ WORKERS: '2', MAX_MEMORY: `${CAP_MB}MB`, RATE_LIMIT_SERVICE: '0', ...settings },
    };
    return new Target(
      port,
      await launch({ command: [...limit, process.execPath, CLI, 'serve'], port, environment }),
    );
  }

  private constructor(port: number, server: Launched) {
    this.port = port;
    this.#server = server;
    server.child.once('exit', () => (this.fault ??= 'the server exited'));
    server.child.stdout!.on('data', (lines: Buffer) => {
      if (lines.includes('A shard died')) this.fault ??= 'a shard died';
    });
    this.#watch = setInterval(() => {
      if (this.peakMb <= CAP_MB) return;
      this.fault ??= `killed for passing ${CAP_MB} MB`;
      void this.stop();
    }, 100);
  }

  get rssMb(): number {
    return this.#server.usage().rssBytes / MB;
  }

  get cpuMs(): number {
    return this.#server.usage().cpuMs;
  }

  /** The kernel's own high-water mark, so that no peak falls between two looks. */
  get peakMb(): number {
    const { pid, exitCode, signalCode } = this.#server.child;
    const status = (exitCode ?? signalCode) === null ? readFileSync(`/proc/${pid}/status`, 'latin1') : '';
    return (this.#peakMb = Math.max(this.#peakMb, Number(/^VmHWM:\s+(\d+)/m.exec(status)?.[1] ?? 0) / 1024));
  }

  /** For the caller to write and end. */
  open(method: string, path: string, token = SERVICE): ClientRequest {
    const options = {
      host: '127.0.0.1',
      port: this.port,
      agent: this.#agent,
      headers: { authorization: token },
    };
    return request({ ...options, method, path }).on('error', () => {});
  }

  /** The status is 0 if there was no answer. */
  async call(method: string, path: string, body?: object): Promise<{ status: number; body: string }> {
    try {
      const [response] = await once(this.open(method, path).end(body && JSON.stringify(body)), 'response');
      return { status: response.statusCode, body: await text(response) };
    } catch {
      return { status: 0, body: '' };
    }
  }

  /** Absent if the handshake is refused. */
  connect(token?: string): Promise<WebSocket | undefined> {
    const socket = new WebSocket(`ws://127.0.0.1:${this.port}/ws${token ? `?token=${token}` : ''}`);
    return new Promise((resolve) =>
      socket.once('open', () => resolve(socket)).on('error', () => resolve(undefined)),
    );
  }

  stop(): Promise<void> {
    clearInterval(this.#watch);
    this.#agent.destroy();
    return this.#server.stop();
  }
}
