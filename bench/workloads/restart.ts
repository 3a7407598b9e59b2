import { once } from 'node:events';
import { mkdtempSync, rmSync, statSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { signToken } from '../servers/credentials.ts';
import { freePort, launch, type Launched } from '../servers/launch.ts';
import { CLI, SETTINGS } from '../servers/ringcast.ts';
import type { Bench, Workload } from './workload.ts';

const MB = 1024 * 1024;
const HISTORY_BYTES = 256 * MB;
const LOAD_LIMIT_SECONDS = 60;
const BATCH = 1000;
/** So many show what a message takes. */
const FIRST_MESSAGES = 4000;
/** Room above the goal, so that nothing is dropped on the way to it. */
const LIMITS = { HISTORY_MAX_BYTES: '1GB', MAX_BATCH_MESSAGES: String(BATCH), MAX_BATCH_BYTES: '16MB' };
const WORDS = 'and so the answer goes on ';

/** What history is made of: the `n`th message that fills it. */
interface Shape {
  name: string;
  message(n: number): object;
}

const SHAPES: Shape[] = [
  {
    name: 'Answers of 4 KB, ten in a topic',
    message(n) {
      const answer = Math.floor(n / 4);
      const type = ['stream.start', 'token', 'token', 'message.complete'][n % 4];
      const data = { stream_id: `s${answer}`, content: type === 'token' ? WORDS.repeat(80) : undefined };
      return { topic: `chat.t${Math.floor(answer / 10)}`, type, data };
    },
  },
  {
    name: 'Messages of 200 bytes, 100 in a topic',
    message: (n) => ({ topic: `feed.t${Math.floor(n / 100)}`, data: { text: WORDS.repeat(7), n } }),
  },
  {
    name: 'Messages of 200 bytes, one in a topic',
    message: (n) => ({ topic: `user.u${n}.alerts`, data: { text: WORDS.repeat(7), n } }),
  },
];

/** One folder, and the hosts that use it in turn. */
class Site {
  readonly #folder = mkdtempSync(join(tmpdir(), 'ringcast-bench-data-'));
  readonly #environment: Record<string, string>;
  readonly #token = signToken({ sub: 'bench', scope: 'pubsub:service pubsub:admin' });
  #host: Launched | undefined;
  #port = 0;

  constructor(environment: Record<string, string>) {
    this.#environment = { ...SETTINGS, ...LIMITS, ...environment, DATA_DIR: this.#folder, HTTP_PORT: '0' };
  }

  get fileBytes(): number {
    return statSync(join(this.#folder, 'ringcast.db')).size;
  }

  /** Returns the seconds from the new process's start to `/readyz`, and until it has made every topic. */
  async restart(signal: 'SIGTERM' | 'SIGKILL'): Promise<{ ready: number; loaded: number }> {
    const topics = this.#host ? await this.total('topics') : 0;
    if (this.#host?.child.kill(signal)) await once(this.#host.child, 'close');
    await this.#host?.stop();
    const port = (this.#port = await freePort());
    const startMs = performance.now();
    const seconds = (): number => (performance.now() - startMs) / 1000;
    const environment = { ...this.#environment, WS_PORT: String(port) };
    this.#host = await launch({ command: [process.execPath, CLI, 'serve'], environment, port });
    await this.ask('/readyz');
    const ready = seconds();
    for (; (await this.total('topics')) < topics; await sleep(100))
      if (seconds() > LOAD_LIMIT_SECONDS) throw new Error('some topics did not come back');
    return { ready, loaded: seconds() };
  }

  async ask<Answer>(path: string, body?: object): Promise<Answer> {
    const response = await fetch(`http://127.0.0.1:${this.#port}${path}`, {
      method: body ? 'POST' : 'GET',
      headers: { authorization: `Bearer ${await this.#token}` },
      body: body && JSON.stringify(body),
    });
    if (!response.ok) throw new Error(`${path} answered ${await response.text()}`);
    return response.json() as Answer;
  }

  async total(field: 'history_bytes' | 'topics'): Promise<number> {
    const { shards } = await this.ask<{ shards: Record<string, number>[] }>('/v1/stats');
    return shards.reduce((sum, shard) => sum + shard[field]!, 0);
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await this.#host?.stop();
    rmSync(this.#folder, { recursive: true, force: true });
  }
}

/** A start drops history's spare room, so the goal is met only by what a new host has loaded. */
async function fill(site: Site, { message }: Shape): Promise<void> {
  await site.restart('SIGTERM');
  for (let n = 0; (await site.total('history_bytes')) < HISTORY_BYTES; await site.restart('SIGTERM')) {
    const goal = n === 0 ? FIRST_MESSAGES : (n * HISTORY_BYTES * 1.005) / (await site.total('history_bytes'));
    while (n < goal) {
      const messages = Array.from({ length: BATCH }, () => message(n++));
      const { results } = await site.ask<{ results: { code?: string }[] }>('/v1/messages', { messages });
      const refusal = results.find(({ code }) => code);
      if (refusal) throw new Error(`a message was refused: ${JSON.stringify(refusal)}`);
    }
  }
}

async function measureShape(bench: Bench, shape: Shape): Promise<void> {
  await using site = new Site(bench.method.environment);
  await fill(site, shape);
  const topics = await site.total('topics');
  await bench.repeat([shape], async () => {
    const [clean, crash] = [await site.restart('SIGTERM'), await site.restart('SIGKILL')];
    const historyBytes = await site.total('history_bytes');
    if (historyBytes < HISTORY_BYTES) throw new Error('history was lost');
    const times = {
      cleanSeconds: clean.ready,
      crashSeconds: crash.ready,
      loadedSeconds: Math.max(clean.loaded, crash.loaded),
    };
    return { values: { topics, historyMb: historyBytes / MB, fileMb: site.fileBytes / MB, ...times } };
  });
}

export const restart: Workload = {
  name: 'restart',
  title: 'Starting from DATA_DIR with 256 MB of history',
  remote: false,
  columns: [
    { metric: 'topics', label: 'Topics' },
    { metric: 'historyMb', label: 'History MB' },
    { metric: 'fileMb', label: 'File MB' },
    { metric: 'cleanSeconds', label: 'Ready after a clean stop, s', spread: true },
    { metric: 'crashSeconds', label: 'After a crash', spread: true },
    { metric: 'loadedSeconds', label: 'Every topic made, at the latest' },
  ],
  async measure(bench) {
    if (bench.field.ringcasts({}).length === 0) return;
    for (const shape of SHAPES) await bench.attempt(shape.name, () => measureShape(bench, shape));
  },
};
