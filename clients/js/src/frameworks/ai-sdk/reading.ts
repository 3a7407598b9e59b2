import type { UIMessageChunk } from 'ai';
import type { PubSub } from '../../pubsub.ts';
import { onAbort } from '../../timing.ts';
import { readableOf } from '../readable-stream.ts';

type Chunks = (signal: AbortSignal) => AsyncIterable<UIMessageChunk>;

/** One answer on its way into one chat. */
export class Reading {
  readonly streamId: string;
  readonly stream: ReadableStream<UIMessageChunk>;
  /** Resolves when the chat will be given no more, to the error if that is why. */
  readonly done: Promise<unknown>;
  /** The chat has let go of the answer without meaning to stop it. */
  released = false;
  #client: PubSub;
  #topic: string;
  #accepted: Promise<unknown>;
  #hangUp = new AbortController();
  #finish!: (error?: unknown) => void;

  /** `accepted` resolves once the backend has taken the turn. */
  constructor(client: PubSub, topic: string, streamId: string, accepted: Promise<unknown>, chunks: Chunks) {
    this.#client = client;
    this.#topic = topic;
    this.streamId = streamId;
    this.#accepted = accepted;
    this.done = new Promise((resolve) => (this.#finish = resolve));
    this.stream = readableOf(this.#read(chunks), () => this.#close());
  }

  release(): void {
    this.released = true;
    this.#close();
  }

  /** Stops the answer for everyone. A new chat's topic is closed to its user until the backend has created it. */
  async cancel(): Promise<void> {
    await this.#accepted.catch(() => {});
    await this.#client.cancel(this.#topic, this.streamId);
  }

  #close(): void {
    this.#hangUp.abort();
    this.#finish();
  }

  async *#read(chunks: Chunks): AsyncGenerator<UIMessageChunk> {
    const { signal } = this.#hangUp;
    try {
      await new Promise((resolve, reject) => {
        onAbort(signal, () => reject(signal.reason));
        this.#accepted.then(resolve, reject);
      });
      let stopped = false;
      for await (const chunk of chunks(signal)) {
        stopped = chunk.type === 'abort';
        yield chunk;
      }
      // The chat must take this as it takes its own `stop`. After a plain end it may send again by itself.
      if (stopped) this.#close();
      signal.throwIfAborted();
    } catch (error) {
      this.#finish(error);
      throw error;
    } finally {
      this.#finish();
    }
  }
}
