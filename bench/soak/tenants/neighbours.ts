// The other users, and their backend. They have a thread of their own, so that making the load does not delay them.
import { once } from 'node:events';
import { get } from 'node:http';
import { monitorEventLoopDelay } from 'node:perf_hooks';
import { setTimeout as sleep } from 'node:timers/promises';
import { parentPort } from 'node:worker_threads';
import { WebSocket } from 'ws';
import { startBackend } from './backend.ts';
import { list } from './inputs.ts';

const NEWS = 'org.acme.news';
const NEWS_INTERVAL_MS = 50;
/** Ada's errands stay within a user's ten messages a second. */
const ERRAND_INTERVAL_MS = 400;
const PATIENCE_MS = 20_000;
const KEPT_TOPICS = list(100, (n) => `user.ada.kept.t${n}`);
const EVENT_STREAMS = [
  '/api/events?channels=channel:lobby',
  '/api/spaces/s1/events',
  '/v1/subscribe?topics=room.lobby,space.s1',
];

export interface Invitation {
  readonly port: number;
  readonly ada: string;
  readonly service: string;
}

export interface Notices {
  /** Every loss, refusal and close. There must be none. */
  readonly complaints: string[];
  /** For each thing that they did, how often, and the longest that it took, at which second. */
  waits: Record<string, { count: number; worstMs: number; at: number }>;
  /** The longest that their own thread was held up, which is in the waits and is not the server's doing. */
  ownStallMs: number;
}

type Frame = Record<string, unknown>;

const notices: Notices = { complaints: [], waits: {}, ownStallMs: 0 };
const ownStalls = monitorEventLoopDelay();
let isOver = false;

function complain(what: string): void {
  if (!isOver && notices.complaints.length < 20) notices.complaints.push(what.slice(0, 300));
}

function waited(what: string, since: number): void {
  const wait = (notices.waits[what] ??= { count: 0, worstMs: 0, at: 0 });
  wait.count++;
  const waitedMs = Math.round(performance.now() - since);
  if (waitedMs > wait.worstMs) [wait.worstMs, wait.at] = [waitedMs, Math.round(since / 1000)];
}

async function timed<Value>(what: string, act: () => Promise<Value>): Promise<Value | undefined> {
  const since = performance.now();
  try {
    return await act();
  } catch (error) {
    return void complain(`${what}: ${(error as Error).message}`);
  } finally {
    waited(what, since);
  }
}

class Neighbours {
  readonly #invitation: Invitation;
  /** The next item of news that each of its readers should get. */
  readonly #expected = new Map<string, number>();
  #sent = 0;

  constructor(invitation: Invitation) {
    this.#invitation = invitation;
  }

  /** Resolves, once they have settled in, to a function that ends their day. */
  async start(): Promise<() => Promise<void>> {
    const { ada, service } = this.#invitation;
    const messages = KEPT_TOPICS.map((topic) => ({ topic, data: 'x'.repeat(1000), idempotency_key: 'once' }));
    const keep = (): Promise<string> => this.#call('POST', '/v1/messages', service, { messages });
    const marker = (method: string): Promise<string> =>
      this.#call(method, `/v1/topics/${KEPT_TOPICS[0]}/marker`, ada);
    const [receipts, marked] = [await keep(), await marker('PUT')];
    await this.#listen('a reader', ada, [NEWS, 'room.lobby']);
    await this.#listen("a wildcard's reader", ada, ['org.acme.**', 'system.**']);
    await this.#listen("a service's wildcard", service, ['user.**', NEWS]);
    await this.#listenInDialects();
    // A server's first requests load and compile code, with or without a bad tenant.
    for (const n of [1000, 1001]) await this.#errand(n);
    notices.waits = {};
    ownStalls.enable();
    const publisher = await this.#connect(service);
    const timer = setInterval(() => {
      publisher.send(
        JSON.stringify({ type: 'publish', topic: NEWS, data: { n: this.#sent++, at: performance.now() } }),
      );
    }, NEWS_INTERVAL_MS);
    let isBusy = true;
    const errands = (async () => {
      for (let n = 0; isBusy; n++) await Promise.all([this.#errand(n), sleep(ERRAND_INTERVAL_MS)]);
    })();

    return async () => {
      isBusy = false;
      clearInterval(timer);
      await errands;
      const isBehind = ([, next]: [string, number]): boolean => next < this.#sent;
      const deadline = AbortSignal.timeout(PATIENCE_MS);
      while ([...this.#expected].some(isBehind) && !deadline.aborted) await sleep(NEWS_INTERVAL_MS);
      for (const [who] of [...this.#expected].filter(isBehind)) complain(`${who} lacks the latest news`);
      if ((await keep()) !== receipts) complain('idempotency keys were forgotten');
      if ((await marker('GET')) !== marked) complain('a marker has changed');
      const history = JSON.parse(
        await this.#call('GET', '/v1/topics/user.ada.kept.*/history?limit=500', ada),
      );
      if (history.messages.length !== KEPT_TOPICS.length) complain('history was lost');
    };
  }

  /** What a user does who opens a page. */
  async #errand(n: number): Promise<void> {
    const { ada, service } = this.#invitation;
    const topic = `user.ada.page.t${n}`;
    const socket = await timed('connect', () => this.#connect(ada));
    if (socket === undefined) return;
    const ask = (what: string, frame: Frame): Promise<unknown> => timed(what, () => answerTo(socket, frame));
    const call = (
      what: string,
      method: string,
      path: string,
      token: string,
      body?: object,
    ): Promise<unknown> => timed(what, () => this.#call(method, path, token, body));
    await ask('subscribe, asking AUTHZ_URL', { type: 'subscribe', topics: [`chat.session.ada-${n}`] });
    await ask('subscribe with history', {
      type: 'subscribe',
      topics: [KEPT_TOPICS[n % 100], topic],
      since: 0,
    });
    await ask('subscribe to a wildcard', { type: 'subscribe', topics: [`user.ada.inbox${n}.*`] });
    await ask('update presence', { type: 'presence.update', topic, data: { status: 'busy' } });
    await ask('publish', { type: 'publish', topic, data: n });
    await call('publish 100 KB by REST', 'POST', '/v1/topics/org.acme.files/messages', service, {
      data: 'x'.repeat(100_000),
    });
    await call('read history', 'GET', `/v1/topics/${topic}/history`, ada);
    await call('pipe', 'POST', `/v1/topics/${topic}/streams`, service, {
      type: 'token',
      data: { content: 'Hi' },
    });
    await call('start a run', 'POST', `/v1/topics/${topic}/runs`, ada, { input: 'Hi' });
    socket.terminate();
  }

  async #listen(who: string, token: string, topics: string[]): Promise<void> {
    const socket = await this.#connect(token);
    await answerTo(socket, { type: 'subscribe', topics });
    this.#expected.set(who, 0);
    socket.on('close', (code, reason) => complain(`${who} was closed: ${code} ${reason}`));
    socket.on('message', (bytes: Buffer) => {
      const head = bytes.toString('latin1', 0, 160);
      if (/^\{"type":"(gap|error|unsubscribed)"/.test(head)) complain(`${who} got ${head}`);
      if (!head.includes(`"topic":"${NEWS}"`) || !head.includes('"message_type":"message"')) return;
      const { n, at } = JSON.parse(String(bytes)).data as { n: number; at: number };
      if (n !== this.#expected.get(who)) complain(`${who} got news ${n} out of turn`);
      this.#expected.set(who, n + 1);
      waited('delivery', at);
    });
  }

  /** They read topics that the bad tenant may write to, and whatever it writes must not end them. */
  async #listenInDialects(): Promise<void> {
    const { port, ada } = this.#invitation;
    for (const path of EVENT_STREAMS) {
      const [response] = await once(
        get({ host: '127.0.0.1', port, path, headers: { authorization: ada } }),
        'response',
      );
      response
        .on('error', () => {})
        .resume()
        .on('close', () => complain(`${path} was closed`));
    }
    const socket = await this.#connect(ada);
    socket.on('close', (code, reason) =>
      complain(`the agent platform's reader was closed: ${code} ${reason}`),
    );
    for (const channel of ['executions', 'agents', 'notifications'])
      socket.send(JSON.stringify({ type: 'subscribe', id: channel, payload: { channel } }));
  }

  async #connect(token: string): Promise<WebSocket> {
    const url = `ws://127.0.0.1:${this.#invitation.port}/ws?token=${token}`;
    const socket = new WebSocket(url, { skipUTF8Validation: true }).on('error', () => {});
    const [greeting] = await once(socket, 'message', { signal: AbortSignal.timeout(PATIENCE_MS) });
    if (!String(greeting).includes('auth.ok')) throw new Error(String(greeting));
    return socket;
  }

  async #call(method: string, path: string, token: string, body?: object): Promise<string> {
    const response = await fetch(`http://127.0.0.1:${this.#invitation.port}${path}`, {
      method,
      headers: { authorization: token },
      body: body === undefined ? null : JSON.stringify(body),
      signal: AbortSignal.timeout(PATIENCE_MS),
    });
    const answer = await response.text();
    if (!response.ok || answer.includes('"code":')) throw new Error(answer);
    return answer;
  }
}

function answerTo(socket: WebSocket, frame: Frame): Promise<void> {
  socket.send(JSON.stringify({ ...frame, ref: 'asked' }));
  return new Promise((resolve, reject) => {
    const timer = setTimeout(() => reject(new Error('no answer')), PATIENCE_MS);
    socket.on('message', function hear(bytes: Buffer) {
      if (!bytes.includes('"ref":"asked"')) return;
      const answer = JSON.parse(String(bytes)) as { type: string; gaps?: string[] };
      socket.off('message', hear);
      clearTimeout(timer);
      if (answer.type === 'error' || answer.gaps?.length) reject(new Error(String(bytes)));
      else resolve();
    });
  });
}

const port = parentPort!;
port.postMessage(await startBackend());
const [invitation] = await once(port, 'message');
const finish = await new Neighbours(invitation as Invitation).start();
port.postMessage('ready');
await once(port, 'message');
await finish().catch((error: Error) => complain(`at the end: ${error.message}`));
isOver = true;
notices.ownStallMs = Math.round(ownStalls.max / 1e6);
port.postMessage(notices);
