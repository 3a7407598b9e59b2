import { once } from 'node:events';
import { fileURLToPath } from 'node:url';
import { launch, type Launched } from '../../bench/servers/launch.ts';
import { freePort } from '../support/redis.ts';
import { Clients, SECRET } from '../support/server.ts';

const CLI = fileURLToPath(new URL('../../server/cli/main.ts', import.meta.url));
const COMPILED = fileURLToPath(new URL('../../node_modules/.cache/compiled', import.meta.url));

/** A host in a process of its own, so that it can be killed. It keeps its port across restarts. */
export class HostProcess extends Clients {
  readonly #port: number;
  readonly #environment: Record<string, string>;
  readonly #cli: string;
  #launched: Launched | undefined;

  private constructor(port: number, environment: Record<string, string>, cli: string) {
    super(`http://127.0.0.1:${port}`, `ws://127.0.0.1:${port}/ws`);
    this.#port = port;
    this.#environment = environment;
    this.#cli = cli;
  }

  static async start(environment: Record<string, string>, cli = CLI): Promise<HostProcess> {
    const host = new HostProcess(await freePort(), environment, cli);
    await host.restart();
    return host;
  }

  async restart(): Promise<void> {
    const usual = {
      HOST: '127.0.0.1',
      HTTP_PORT: '0',
      WORKERS: '0',
      JWT_SECRET: SECRET,
      RATE_LIMIT_SERVICE: '0',
      NODE_COMPILE_CACHE: COMPILED,
    };
    const environment = { ...usual, WS_PORT: String(this.#port), ...this.#environment };
    await this.kill();
    this.#launched = await launch({
      command: [process.execPath, this.#cli, 'serve'],
      port: this.#port,
      environment,
    });
  }

  get hasCrashed(): boolean {
    return this.#launched !== undefined && this.#launched.child.exitCode !== null;
  }

  /** Resolves when it has drained and exited. */
  async stop(): Promise<void> {
    const { child } = this.#launched!;
    child.kill('SIGTERM');
    await once(child, 'exit');
    await this.kill();
  }

  async kill(): Promise<void> {
    const launched = this.#launched;
    this.#launched = undefined;
    await launched?.stop();
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await this.closeClients();
    await this.kill();
  }
}
