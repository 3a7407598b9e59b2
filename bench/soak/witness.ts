// Readers that were there first. They have a thread of their own, so that making the load does not delay them.
import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { isMainThread, parentPort, Worker, workerData } from 'node:worker_threads';
import { WebSocket } from 'ws';

const READERS = 20;
const INTERVAL_MS = 50;
const LAST_MESSAGE_TIMEOUT_MS = 20_000;

export interface Testimony {
  /** Deliveries that did not come, or came out of order. */
  readonly lost: number;
  readonly delivered: number;
  readonly medianMs: number;
  readonly p90Ms: number;
  readonly worstMs: number;
}

/** Resolves once the readers have subscribed, to a function that ends the watch. */
export async function startWitness(port: number, token: string): Promise<() => Promise<Testimony>> {
  const worker = new Worker(new URL(import.meta.url), {
    workerData: `ws://127.0.0.1:${port}/ws?token=${token}`,
  });
  await once(worker, 'message');
  return async () => {
    worker.postMessage('stop');
    const [testimony] = await once(worker, 'message');
    await worker.terminate();
    return testimony as Testimony;
  };
}

async function join(url: string, delaysMs: number[]): Promise<WebSocket> {
  const socket = new WebSocket(url).on('error', () => {});
  await once(socket, 'open');
  socket.send(JSON.stringify({ type: 'subscribe', topics: ['witness'], presence: false }));
  let expected = 0;
  await new Promise((subscribed) =>
    socket.on('message', (bytes) => {
      const { type, data } = JSON.parse(String(bytes));
      if (type === 'subscribed') subscribed(undefined);
      if (type !== 'message') return;
      if (data.n === expected) delaysMs.push(performance.now() - data.at);
      expected = data.n + 1;
    }),
  );
  return socket;
}

async function watch(url: string): Promise<Testimony> {
  const delaysMs: number[] = [];
  const [publisher] = await Promise.all(Array.from({ length: READERS }, () => join(url, delaysMs)));
  let sent = 0;
  const publish = (): void =>
    publisher!.send(
      JSON.stringify({ type: 'publish', topic: 'witness', data: { n: sent++, at: performance.now() } }),
    );
  const timer = setInterval(publish, INTERVAL_MS);
  parentPort!.postMessage('ready');
  await once(parentPort!, 'message');
  clearInterval(timer);
  const deadline = AbortSignal.timeout(LAST_MESSAGE_TIMEOUT_MS);
  while (delaysMs.length < sent * READERS && !deadline.aborted) await sleep(INTERVAL_MS);
  const delivered = delaysMs.sort((one, other) => one - other).length;
  const at = (share: number): number => Math.round(delaysMs[Math.ceil(delivered * share) - 1] ?? NaN);
  return { lost: sent * READERS - delivered, delivered, medianMs: at(0.5), p90Ms: at(0.9), worstMs: at(1) };
}

if (!isMainThread) parentPort!.postMessage(await watch(workerData as string));
