import type { IncomingHttpHeaders, IncomingMessage } from 'node:http';
import type { StreamOutcome } from '../../actors/messages.ts';
import type { StreamProducer } from '../../actors/publishing/stream-producer.ts';
import { outcomeOf } from '../../actors/topic/open-streams.ts';
import { contentOf } from '../../core/envelope.ts';
import { RingcastError } from '../../core/errors.ts';
import { draftOf, jsonBytes, type Message, SYSTEM_SENDER } from '../../core/message.ts';
import { adviceIn } from '../../core/streams/advice.ts';
import { statusAfter, type StreamEvent } from '../../core/streams/events.ts';
import type { Context } from '../context.ts';
import { StreamDecoder } from '../../formats/decoder.ts';
import { decompressorFor } from '../streams/decompress.ts';
import { pump } from '../streams/pump.ts';
import { announce } from './announce.ts';
import { type Backend, callBackend, failureOf, type RunFailure } from './backend.ts';
import { tap, type Tap } from './tap.ts';

const BROKEN = { code: 'agent_failed', message: "The agent backend's answer broke off" };
const LOST = { code: 'unavailable', message: "Some of the run's output was lost" };

export interface RunSettings {
  readonly backend: Backend | undefined;
  readonly answerTimeoutMs: number;
  readonly timeoutMs: number;
  readonly maxPerUser: number;
}

/** What a dialect may want to know of a run that it started. */
export interface RunObserver {
  /** The backend has taken the run on. This precedes its output, unless it publishes before it answers. */
  accepted?(status: number, headers: IncomingHttpHeaders): void;
  /** Each message of the run's topic, whoever published it, until the run has ended. */
  message?(message: Message): void;
}

type Ending = Extract<StreamEvent, { type: 'message.complete' | 'stream.error' | 'stream.cancelled' }>;

/** One call to the backend, and the stream that carries its answer. It always ends. */
export class Run {
  readonly id: string;
  readonly topic: string;
  /** Resolves when the stream has ended, whoever ended it, and all that follows from that is done. */
  readonly ended: Promise<unknown>;
  readonly #context: Context;
  readonly #settings: RunSettings;
  readonly #producer: StreamProducer;
  readonly #body: string;
  /** Aborted when the run has ended, which closes the call and stops the timers. */
  readonly #over = new AbortController();
  #resolve!: (aftermath: Promise<unknown> | undefined) => void;
  #aftermath: ((outcome: StreamOutcome) => Promise<unknown>) | undefined;
  #observer: RunObserver = {};
  #tap: Promise<Tap> | undefined;
  /** The backend has opened the stream anew, and so taken it from our producer. */
  #isTakenOver = false;

  constructor(
    context: Context,
    settings: RunSettings,
    producer: StreamProducer,
    topic: string,
    body: string,
  ) {
    this.id = producer.streamId;
    this.topic = topic;
    this.ended = new Promise((resolve) => (this.#resolve = resolve));
    this.#context = context;
    this.#settings = settings;
    this.#producer = producer;
    this.#body = body;
    this.#failAfter(settings.timeoutMs, 'The run did not end');
    producer.outcome.then((outcome) => this.#producerEnded(outcome)).catch((thrown) => this.#broke(thrown));
  }

  /** Calls the backend. Readers who subscribed before this get every token by itself. */
  dispatch(observer: RunObserver = {}): void {
    this.#observer = observer;
    this.#call().catch((thrown) => this.#broke(thrown));
  }

  /** Instead of `dispatch`, for a backend that started the run itself. Resolves once it may begin to pipe. */
  async expectPipe(observer: RunObserver): Promise<void> {
    if (this.#over.signal.aborted) return;
    this.#observer = observer;
    this.#keepAlive();
    await this.#watch();
  }

  /** Sets what is to follow the ending. It must not reject, and a shard that is stopping waits for it. */
  finally(aftermath: (outcome: StreamOutcome) => Promise<unknown>): void {
    this.#aftermath = aftermath;
  }

  fail({ code, message, ...advice }: RunFailure): void {
    this.end({ type: 'stream.error', code, message, ...adviceIn(advice) });
  }

  /** The shard is stopping. A backend that has taken the stream over can go on through another host. */
  shutDown(): void {
    if (!this.#isTakenOver) this.fail({ code: 'unavailable', message: 'The server is stopping' });
  }

  /** Does nothing to a run that has ended. */
  end(ending: Ending): void {
    if (this.#over.signal.aborted) return;
    if (!this.#isTakenOver) return this.#producer.write(ending);
    const { type, ...fields } = ending;
    const stream = { id: this.id, producer: '', cancelUnwatchedMs: 0 };
    const draft = draftOf(this.topic, type, jsonBytes({ stream_id: this.id, ...fields }), SYSTEM_SENDER, {
      stream,
    });
    const settle = (): void => this.#settle(outcomeOf(draft, this.id));
    announce(this.#context.shard, draft).then(settle, settle);
  }

  async #call(): Promise<void> {
    const { signal } = this.#over;
    if (this.#observer.message && !signal.aborted) await this.#watch();
    if (signal.aborted) return;
    const stopDeadline = this.#failAfter(this.#settings.answerTimeoutMs, 'The agent backend did not answer');
    // A backend that pipes before it answers has shown that it is there.
    void this.#producer.outcome.then(stopDeadline);
    const stopTouching = this.#keepAlive();
    let response: IncomingMessage;
    try {
      response = await callBackend(this.#settings.backend!, this.id, this.#body, signal);
    } catch (error) {
      const cause = (error as NodeJS.ErrnoException).code ?? 'no connection';
      return this.#backendFailed({
        code: 'agent_failed',
        message: `The agent backend could not be reached (${cause})`,
      });
    }
    const status = response.statusCode!;
    if (status >= 300) return this.#backendFailed(await failureOf(response));
    stopDeadline();
    this.#observer.accepted?.(status, response.headers);
    if (status === 202 || status === 204) return this.#awaitBackend(response);
    stopTouching();
    const decoder = new StreamDecoder({ contentType: response.headers['content-type'] });
    await pump(
      decompressorFor(response.headers['content-encoding'])(response),
      decoder,
      this.#producer,
      BROKEN,
    );
  }

  #awaitBackend(response: IncomingMessage): void {
    response.resume();
    if (response.statusCode === 204) this.end({ type: 'message.complete' });
  }

  #backendFailed(failure: RunFailure): void {
    if (this.#over.signal.aborted) return;
    this.#context.log.warn({ runId: this.id, code: failure.code }, 'AGENT_URL did not take a run');
    this.fail(failure);
  }

  #broke(thrown: unknown): void {
    if (thrown instanceof RingcastError) return this.fail(thrown);
    this.#context.log.error({ err: thrown, runId: this.id }, 'A run failed unexpectedly');
    this.fail({ code: 'internal', message: 'The server failed to carry the run' });
  }

  async #producerEnded(outcome: StreamOutcome): Promise<void> {
    if (outcome.status !== 'superseded') {
      // The observer is still owed the messages before the ending, and a read is answered after them.
      if (this.#tap)
        (await tap(this.#context.shard, this.topic, { message() {}, gap() {} }).catch(() => {}))?.close();
      return this.#settle(outcome);
    }
    this.#isTakenOver = true;
    if (this.#tap) return;
    const { openStreams } = await this.#watch();
    if (!openStreams.includes(this.id)) this.#settle(outcome);
  }

  #watch(): Promise<Tap> {
    return (this.#tap ??= tap(this.#context.shard, this.topic, {
      message: (message) => this.#hear(message),
      gap: () => this.fail(LOST),
    }));
  }

  #hear(message: Message): void {
    if (this.#over.signal.aborted) return;
    try {
      this.#observer.message?.(message);
    } catch (thrown) {
      this.#broke(thrown);
    }
    if (message.streamId !== this.id || statusAfter(message.type) === 'streaming') return;
    const { topic, type, data, sender } = contentOf(message);
    this.#settle(outcomeOf(draftOf(topic, type, data, sender), this.id));
  }

  #settle(outcome: StreamOutcome): void {
    if (this.#over.signal.aborted) return;
    this.#over.abort();
    this.#tap?.then(
      (open) => open.close(),
      () => {},
    );
    this.#resolve(this.#aftermath?.(outcome));
  }

  /** A job may wait in its backend's queue for longer than a stream may be silent. */
  #keepAlive(): () => void {
    const timer = setInterval(
      () => this.#producer.touch(),
      this.#context.shard.limits.streamIdleTimeoutMs / 4,
    );
    return this.#whileRunning(timer);
  }

  #failAfter(waitMs: number, what: string): () => void {
    const failure = { code: 'agent_timeout', message: `${what} within ${waitMs / 1000} s` };
    return this.#whileRunning(setTimeout(() => this.fail(failure), waitMs));
  }

  #whileRunning(timer: NodeJS.Timeout): () => void {
    const stop = (): void => clearTimeout(timer);
    this.#over.signal.addEventListener('abort', stop);
    timer.unref();
    return stop;
  }
}
