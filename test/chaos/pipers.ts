import { setTimeout as sleep } from 'node:timers/promises';
import { WebSocket } from 'ws';
import { PubSub, type Stream } from '../../clients/js/src/index.ts';
import { ENDING, tokens, words } from '../pipe/support/provider.ts';
import type { Random } from '../support/random.ts';
import { type Clients, serviceToken } from '../support/server.ts';
import type { PipedAnswer } from './checker.ts';

const SHARED_TOPIC = 'answers';
/** Each has one answer at a time, which is so written under claims. */
const OWN_TOPICS = ['alone.a', 'alone.b', 'alone.c', 'alone.d'];
const WORDS = words(60);

/** Backends that pipe answers at a model's pace, and a reader of them, all through the SDK and a balancer. */
export class Pipers {
  readonly answers: PipedAnswer[] = [];
  readonly #hosts: Clients[];
  readonly #random: Random;
  readonly #reader: PubSub;
  readonly #loops: Promise<void>[] = [];
  #isWriting = true;

  constructor(hosts: Clients[], random: Random) {
    this.#hosts = hosts;
    this.#random = random;
    this.#reader = this.#client();
  }

  async start(): Promise<void> {
    const find = (id: string) => this.answers.find((answer) => answer.id === id);
    const handlers = {
      onStream: ({ id, status, text }: Stream) => find(id)?.shown.push({ status, text, at: Date.now() }),
      onGap: () =>
        this.answers.forEach((answer) => (answer.hadGap ||= answer.shown.at(-1)?.status !== 'completed')),
    };
    await Promise.all([SHARED_TOPIC, ...OWN_TOPICS].map((topic) => this.#reader.subscribe(topic, handlers)));
    for (const ownTopics of [OWN_TOPICS.slice(0, 2), OWN_TOPICS.slice(2)]) {
      const backend = this.#client();
      // A client that has never had a link takes a host that is down for one without WebSockets.
      await backend.pipe(SHARED_TOPIC, 'Ready');
      for (const topic of [SHARED_TOPIC, ...ownTopics]) this.#loops.push(this.#pipe(backend, topic));
    }
  }

  async finish(): Promise<void> {
    this.#isWriting = false;
    await Promise.all(this.#loops);
    const isSettled = ({ hadGap, shown }: PipedAnswer) => hadGap || shown.at(-1)?.status === 'completed';
    for (let waits = 0; waits < 400 && !this.answers.every(isSettled); waits++) await sleep(50);
    this.stop();
  }

  stop(): void {
    this.#isWriting = false;
    this.#reader.disconnect();
  }

  #client(): PubSub {
    const balanced = (url: string) =>
      url.replace('balancer', new URL(this.#random.pick(this.#hosts).url).host);
    class Balanced extends WebSocket {
      constructor(url: string) {
        super(balanced(url));
      }
    }
    const transport = { WebSocket: Balanced, fetch: (url, init) => fetch(balanced(url), init) };
    return new PubSub({
      url: 'http://balancer',
      token: serviceToken,
      transport: 'websocket',
      maxBackoffMs: 500,
      ...transport,
    });
  }

  async #pipe(backend: PubSub, topic: string): Promise<void> {
    async function* model() {
      for (const word of WORDS) yield Buffer.from(await sleep(20, tokens([word])));
      yield Buffer.from(ENDING);
    }
    while (this.#isWriting) {
      const answer: PipedAnswer = {
        id: `p${this.answers.length}`,
        text: WORDS.join(''),
        outcome: '',
        shown: [],
        hadGap: false,
      };
      this.answers.push(answer);
      answer.outcome = await backend.pipe(topic, model(), { id: answer.id }).then(
        ({ status, code }) => code ?? status,
        ({ message }) => message,
      );
    }
  }
}
