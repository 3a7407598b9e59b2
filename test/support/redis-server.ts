import { type ChildProcess, spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { Redis } from 'ioredis';
import { freePort } from '../../bench/servers/launch.ts';
import { findProgram, needs } from './needs.ts';

/** Test options that skip without `redis-server`. */
export const needsRedis = needs('redis-server');

const unstopped = new Set<TestRedis>();
process.on('exit', () => unstopped.forEach((redis) => redis.discard()));

export interface RedisSetup {
  /** Lines of redis.conf. */
  config?: string[];
  password?: string;
  sentinel?: boolean;
  /** PEM files for a second port, with TLS, which replicas and sentinels use too. */
  tls?: { cert: string; key: string };
  /** Rewrites the command line. */
  command?: (usual: string[]) => string[];
}

/** A real `redis-server` on a free loopback port. It keeps the port across restarts. */
export class TestRedis {
  readonly port: number;
  /** The port with TLS, if there is one. */
  readonly publicPort: number;
  readonly #setup: RedisSetup;
  readonly #folder = mkdtempSync(join(tmpdir(), 'ringcast-redis-'));
  #child: ChildProcess | undefined;

  private constructor(port: number, publicPort: number, setup: RedisSetup) {
    this.port = port;
    this.publicPort = publicPort;
    this.#setup = setup;
    const { config = [], password, tls } = setup;
    const lines = [`port ${port}`, 'bind 127.0.0.1', ...config];
    if (tls) {
      lines.push(`tls-port ${publicPort}`, 'tls-replication yes', 'tls-auth-clients no');
      lines.push(`tls-cert-file ${tls.cert}`, `tls-key-file ${tls.key}`, `tls-ca-cert-file ${tls.cert}`);
    }
    if (password) lines.push(`requirepass ${JSON.stringify(password)}`);
    if (!setup.sentinel) lines.push('save ""', 'repl-diskless-sync-delay 0');
    writeFileSync(join(this.#folder, 'redis.conf'), lines.join('\n') + '\n');
    unstopped.add(this);
  }

  static async start(setup: RedisSetup = {}): Promise<TestRedis> {
    const port = await freePort();
    const redis = new TestRedis(port, setup.tls ? await freePort() : port, setup);
    await redis.#spawn();
    return redis;
  }

  get url(): string {
    const { password } = this.#setup;
    return `redis://${password ? `:${encodeURIComponent(password)}@` : ''}127.0.0.1:${this.port}`;
  }

  get pid(): number {
    return this.#child!.pid!;
  }

  /** Runs one command on a connection of its own. */
  async call(command: string, ...args: (string | number)[]): Promise<any> {
    const client = new Redis(this.url, { retryStrategy: null, enableReadyCheck: false, protocol: 2 });
    client.on('error', () => {});
    try {
      return await client.call(command, ...args);
    } finally {
      client.disconnect();
    }
  }

  /** The data as it is now, for `restart`. */
  async snapshot(): Promise<Buffer> {
    await this.call('save');
    return readFileSync(join(this.#folder, 'dump.rdb'));
  }

  /** As a crash would. */
  async kill(): Promise<void> {
    const child = this.#child;
    this.#child = undefined;
    if (child?.kill('SIGKILL')) await once(child, 'exit');
  }

  /** Comes back with a snapshot's data, or empty. */
  async restart(snapshot?: Buffer): Promise<void> {
    await this.kill();
    const dump = join(this.#folder, 'dump.rdb');
    if (snapshot) writeFileSync(dump, snapshot);
    else rmSync(dump, { force: true });
    await this.#spawn();
  }

  async stop(): Promise<void> {
    await this.kill();
    this.discard();
  }

  discard(): void {
    unstopped.delete(this);
    this.#child?.kill('SIGKILL');
    rmSync(this.#folder, { recursive: true, force: true });
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.stop();
  }

  #spawn(): Promise<void> {
    const { sentinel, command = (usual) => usual } = this.#setup;
    const [program, ...args] = command([
      findProgram('redis-server')!,
      join(this.#folder, 'redis.conf'),
      ...(sentinel ? ['--sentinel'] : []),
    ]);
    const child = (this.#child = spawn(program!, args, { cwd: this.#folder }));
    let output = '';
    return new Promise((resolve, reject) => {
      child.once('exit', () => reject(new Error(`redis-server did not start: ${output}`)));
      child.stderr.on('data', (text) => (output += text));
      child.stdout.on('data', (text) => {
        output = (output + text).slice(-4000);
        if (/ready to accept connections|\+monitor master/i.test(output)) resolve();
      });
    });
  }
}
