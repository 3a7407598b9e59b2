import { setTimeout as sleep } from 'node:timers/promises';
import { type Target, userToken } from './target.ts';

const VISIT_MS = 10_000;
const ROOMS = 50;
const MAX_SHOWN_FAILURES = 10;

/** Clients and topics that come once and never return, so that whatever is kept of one adds up. */
export class Churn {
  readonly totals = { connections: 0, topics: 0, streams: 0, failures: 0 };
  readonly #target: Target;
  #steps = 0;

  constructor(target: Target) {
    this.#target = target;
  }

  /** Steps that a busy machine has missed are made up for, so that the load is the same every minute. */
  advanceTo(steps: number): void {
    while (this.#steps < steps) this.#step(this.#steps++);
  }

  /** One new connection and five new topics, and on every tenth step a piped stream. */
  #step(n: number): void {
    const work = [n % 4 === 0 ? this.#visitBySse(n) : this.#visitBySocket(n), this.#publish(n)];
    if (n % 10 === 0) work.push(this.#pipe(n));
    for (const task of work) task.catch((error: unknown) => this.#fail(error));
  }

  #fail(cause: unknown): void {
    if (this.totals.failures++ < MAX_SHOWN_FAILURES) console.error(String(cause));
  }

  async #visitBySocket(n: number): Promise<void> {
    const socket = (await this.#target.connect(await userToken(`visitor${n}`)))!;
    const send = (frame: object): void => socket.send(JSON.stringify(frame));
    this.totals.connections++;
    socket.on('message', (bytes) => /^\{"type":"(auth\.)?error"/.test(String(bytes)) && this.#fail(bytes));
    send({
      type: 'subscribe',
      topics: [`room.r${n % ROOMS}`, `once.n${n}.t0`, `once.n${n + 20}.*`],
      since: Date.now() - 1000,
    });
    send({ type: 'presence.update', data: { status: 'typing' } });
    send({ type: 'publish', topic: `room.r${n % ROOMS}`, data: n, ref: 1 });
    await sleep(VISIT_MS);
    if (n % 3 === 0) send({ type: 'unsubscribe', topics: [`once.n${n}.t0`] });
    if (n % 2 === 0) socket.close();
    else socket.terminate();
  }

  async #visitBySse(n: number): Promise<void> {
    const path = `/v1/subscribe?topics=room.r${n % ROOMS},once.n${n}.*`;
    const request = this.#target.open('GET', path, await userToken(`visitor${n}`)).end();
    request.once('response', (response) => {
      if (response.statusCode === 200) this.totals.connections++;
      else this.#fail(`An SSE request got ${response.statusCode}`);
      response.on('error', () => {}).resume();
    });
    await sleep(VISIT_MS);
    request.destroy();
  }

  async #publish(n: number): Promise<void> {
    const messages = [0, 1, 2, 3, 4].map((k) => ({
      topic: `once.n${n}.t${k}`,
      data: 'x'.repeat(200),
      idempotency_key: `k${n}`,
    }));
    const { status } = await this.#target.call('POST', '/v1/messages', { messages });
    if (status === 200) this.totals.topics += messages.length;
    else this.#fail(`A publish got ${status}`);
  }

  /** Every third one breaks off. */
  async #pipe(n: number): Promise<void> {
    const request = this.#target.open('POST', `/v1/topics/once.n${n}.t0/streams?format=text`);
    request.once(
      'response',
      (response) => response.resume().statusCode === 200 || this.#fail(`A pipe got ${response.statusCode}`),
    );
    for (let token = 0; token < 20; token++) await sleep(100, request.write('token '));
    this.totals.streams++;
    if (n % 3 === 0) request.destroy();
    else request.end();
  }
}
