import type { Untyped } from '../protocol.ts';
import { Body } from './body.ts';
import type { PipeOptions, PipeSource } from './options.ts';
import { failedSource, openSource, type Source } from './source.ts';

/** The provider waits while so much has yet to go to a server that is there to take it. */
const MAX_UNSENT_BYTES = 256 * 1024;
/** With no server, it waits this long after each such amount: one that never waits would let nothing connect. */
const CONNECT_PAUSE_MS = 50;
/** A little less than the server waits before it takes silence for the end. */
const LEFT_OPEN_MS = 4000;
let lastStartedAt = 0;

/** Ids sort by when their attempts began, and those of one process never tie. */
function attemptId(): string {
  lastStartedAt = Math.max(Date.now(), lastStartedAt + 1 / 1024);
  const digits = (value: number, count: number) => Math.floor(value).toString(36).padStart(count, '0');
  const random = [...crypto.getRandomValues(new Uint32Array(2))].map((word) => digits(word, 7));
  return digits(lastStartedAt, 9) + digits((lastStartedAt % 1) * 1024, 2) + random.join('');
}

/** One call of a model. It reads the provider into a body, whichever connection carries that, or none. */
export class Attempt {
  readonly id = attemptId();
  readonly topic: string;
  readonly options: PipeOptions;
  /** The options by their names on the wire. */
  readonly fields: Record<string, Untyped>;
  readonly body = new Body();
  /** Absent until the provider has answered. */
  response?: { status?: number; content_type?: string; format?: string; single?: boolean };
  /** Set when the body is whole, or has broken off. */
  ending?: 'end' | 'abort';
  /** Why it broke off. */
  failure?: { cause: unknown };
  /** How much the present connection has taken, if there is one. */
  sentBytes?: number;
  /** Told of each change in the above. */
  onChange = (): void => {};
  #stop = new AbortController();
  #source?: Source;
  #wake?: () => void;
  #readAt = 0;

  /** Throws at once for a source that cannot be piped. */
  constructor(topic: string, source: PipeSource, options: PipeOptions) {
    const { id, format, metadata, regenerate, cancelUnwatchedSeconds: unwatched } = options;
    this.topic = topic;
    this.options = options;
    // As in a POST's query, a number does for text and the reverse, and an empty option is absent.
    this.fields = {
      id: String(id ?? '') || `st_${this.id}`,
      format: format || undefined,
      regenerate,
      continue: options.continue,
      cancel_unwatched: unwatched ? Number(unwatched) : undefined,
    };
    // The copy fails now on what JSON cannot hold, and keeps a later opening from seeing changes.
    if (metadata !== undefined) this.fields.metadata = JSON.parse(JSON.stringify(metadata));
    const answer: Untyped = typeof source === 'function' ? ask(source, this.#stop.signal) : source;
    // Anthropic's tool runner can be awaited too, for its last message alone.
    if (!answer?.then || answer[Symbol.asyncIterator]) void this.#read(openSource(answer, format));
    else {
      Promise.resolve(answer)
        .then((given) => openSource(given, format), failedSource)
        .then(
          (opened) => this.#read(opened),
          (cause) => this.breakOff(cause),
        );
    }
  }

  /** Whether the source is silent, and nothing says if another model call is to follow. */
  get isLeftOpen(): boolean {
    return !this.ending && this.response?.single === undefined && Date.now() - this.#readAt > LEFT_OPEN_MS;
  }

  /** The connection has taken the body up to here. Without a number, there is none. */
  setSent(sentBytes: number | undefined, keep = true): void {
    this.sentBytes = sentBytes;
    this.body.pack(sentBytes ?? this.body.length, keep);
    this.#wake?.();
  }

  breakOff(cause: unknown): void {
    if (this.ending) return;
    this.failure = { cause };
    this.ending = 'abort';
    this.onChange();
  }

  /** Hangs up on the provider, unless it has been read to its end. */
  close(): void {
    if (this.ending !== 'end') this.#stop.abort();
    this.ending ??= 'abort';
    this.#source?.close();
    this.#wake?.();
  }

  async #read(source: Source): Promise<void> {
    if (this.ending) return source.close();
    const { body } = this;
    this.#source = source;
    const { status, contentType, format } = source;
    const single = this.options.single ?? source.single;
    this.response = { status, content_type: contentType, format: format || undefined, single };
    this.onChange();
    try {
      for (let piece, pausedAt = 0; (piece = await source.read()) !== undefined && !this.ending;) {
        body.add(piece);
        this.#readAt = Date.now();
        if (this.sentBytes === undefined) body.pack(body.length);
        this.onChange();
        if (this.sentBytes === undefined && body.length - pausedAt > MAX_UNSENT_BYTES) {
          pausedAt = body.length;
          await new Promise((resolve) => setTimeout(resolve, CONNECT_PAUSE_MS));
        }
        while (body.length - (this.sentBytes ?? Infinity) > MAX_UNSENT_BYTES && !this.ending) {
          await new Promise<void>((resolve) => (this.#wake = resolve));
          this.#wake = undefined;
        }
      }
      this.ending ??= 'end';
      this.onChange();
    } catch (cause) {
      this.breakOff(cause);
    }
  }
}

function ask(provider: Untyped, signal: AbortSignal): unknown {
  try {
    return provider(signal);
  } catch (cause) {
    return Promise.reject(cause);
  }
}
