import { RingcastError } from '../error.ts';
import { idempotencyKey } from '../idempotency.ts';
import type { Frame, Receipt } from '../protocol.ts';
import { type Rest, signedOut } from '../rest.ts';
import { pause } from '../timing.ts';
import { WrittenStream } from './written-stream.ts';

type Send = (frame: Frame) => Promise<Receipt>;

const MAX_STREAMS = 10_000;
/** By then the server has ended a silent stream, and its id may be used anew. */
const FORGET_AFTER_MS = 600_000;
const MAX_ENDING_TRIES = 5;
const OPENING = /^stream\.(start|reset)$/;
const CONTENT = /^(token|reasoning|(tool|part|step)\.\w+|stream\.relay)$/;
const ENDING = /^(message\.complete|stream\.(error|cancelled))$/;

/** A client's messages on their way out. A stream that has lost one of them fails in place of completing. */
class Producer {
  readonly #rest: Rest;
  /** By topic and id, the least recently used first. */
  readonly #streams = new Map<string, WrittenStream>();
  /** By topic, the last of the messages that wait behind a completion. */
  readonly #held = new Map<string, Promise<unknown>>();

  constructor(rest: Rest) {
    this.#rest = rest;
  }

  publish(frame: Frame, send: Send): Promise<Receipt> {
    const { topic, message_type: type = '', data } = frame;
    const isStreamed =
      typeof data?.stream_id === 'string' && [OPENING, CONTENT, ENDING].some((types) => types.test(type));
    if (!isStreamed) return this.#inOrder(topic, [], () => send(frame));
    const key = `${topic} ${data.stream_id}`;
    const stream = this.#stream(key, OPENING.test(type));
    const number = stream.next();
    const call =
      type === 'message.complete'
        ? this.#inOrder(topic, [...stream.unanswered], () => {
            stream.pass(frame, number);
            return stream.loss ? fail(frame, stream.loss, send) : send(frame);
          })
        : this.#inOrder(topic, [], () => send(frame));
    const forget = () => this.#streams.get(key) === stream && this.#streams.delete(key);
    if (!ENDING.test(type)) stream.follow(frame, number, call);
    call.then(
      () => ENDING.test(type) && forget(),
      (error) => /^stream_(ended|cancelled|superseded)$/.test(error?.code) && forget(),
    );
    return call;
  }

  #stream(key: string, opens: boolean): WrittenStream {
    const streams = this.#streams;
    const known = streams.get(key);
    const stream =
      known && !opens && Date.now() - known.usedAt < FORGET_AFTER_MS ? known : new WrittenStream();
    streams.delete(key);
    if (streams.set(key, stream).size > MAX_STREAMS) streams.delete(streams.keys().next().value!);
    return stream;
  }

  /** Sends once `awaited` have settled. The topic's later messages do not overtake it. */
  #inOrder(topic: string, awaited: Promise<unknown>[], send: () => Promise<Receipt>): Promise<Receipt> {
    const before = this.#held.get(topic);
    if (!before && awaited.length === 0) return send();
    const { credentials } = this.#rest;
    const { session } = credentials;
    const turn: Promise<{ call: Promise<Receipt> }> = Promise.all([before, ...awaited]).then(() => {
      if (this.#held.get(topic) === turn) this.#held.delete(topic);
      return { call: session === credentials.session ? send() : Promise.reject(signedOut()) };
    });
    this.#held.set(topic, turn);
    return turn.then(({ call }) => call);
  }
}

/** Gives readers an ending. A rate limit is the likeliest cause of the loss, and may refuse that too. */
async function fail(
  { topic, data }: Frame,
  { code, message: cause }: RingcastError,
  send: Send,
): Promise<never> {
  const message = `A message of the stream was lost: ${cause}`;
  const fields = { message_type: 'stream.error', data: { stream_id: data.stream_id, code, message } };
  const ending = { type: 'publish', topic, ...fields, idempotency_key: idempotencyKey() };
  for (let tries = 1; ; tries++) {
    const refusal = await send(ending).then(
      () => undefined,
      (error: RingcastError) => error,
    );
    if (!refusal) throw new RingcastError('stream_ended', message);
    if (refusal.code !== 'rate_limited' || tries === MAX_ENDING_TRIES) throw refusal;
    await pause(refusal.retryAfterMs ?? 0);
  }
}

const producers = new WeakMap<Rest, Producer>();

export function publish(rest: Rest, frame: Frame, send: Send): Promise<Receipt> {
  if (!producers.has(rest)) producers.set(rest, new Producer(rest));
  return producers.get(rest)!.publish(frame, send);
}
