import { RingcastError } from '../error.ts';
import type { Untyped } from '../protocol.ts';
import { encode } from './encoding.ts';
import { providerError } from './provider-error.ts';
import { isRunner, runnerEvents } from './runners.ts';

/** A provider's answer, as the body that the server is to read. */
export interface Source {
  /** Of the provider's HTTP response. A source that is no response has succeeded so far, and gives 200. */
  status?: number;
  contentType?: string;
  /** Whether it is one response, which is whole at its format's ending even if it stays open. Absent if unknown. */
  single?: boolean;
  format?: string;
  /**
   * The next piece, or undefined at the end. One call at a time. An error that the provider reported becomes
   * the last piece. Any other rejects, and the body is then to be broken off.
   */
  read(): Promise<Uint8Array | string | undefined>;
  /** Hangs up on the provider, even while it is silent. */
  close(): void;
}

interface Items {
  next(): Promise<{ done?: boolean; value?: unknown }>;
  close(): unknown;
}

/** A field that the answer to a request without streaming has, in each provider's SDK. */
const ANSWER_FIELDS = ['choices', 'output', 'stop_reason', 'candidates', 'promptFeedback', 'steps', 'done'];

/** Call it in the tick that made `source`: a stream helper keeps no events for a reader that comes late. */
export function openSource(source: Untyped, format?: string): Source {
  const status = source?.status ?? source?.statusCode;
  const { headers } = source ?? {};
  if (typeof status !== 'number' || !headers) {
    // A provider's client is sure to send events, so that silence is not an empty answer.
    const contentType = source?.controller instanceof AbortController ? 'text/event-stream' : undefined;
    const single = isRunner(source) ? false : !!contentType || isResponseBody(source) || undefined;
    return {
      status: 200,
      contentType,
      single,
      ...readerOf(itemsOf(source), format, Boolean(source.doneCallback)),
    };
  }
  if (source.bodyUsed) throw refusal('a response whose body has been read');
  const body = 'body' in source ? (source.body ?? []) : 'data' in source ? source.data : source;
  const contentType = headers.get?.('content-type') ?? headers['content-type'];
  return { status, contentType, single: true, ...readerOf(itemsOf(body), format) };
}

/** `fetch` gives a byte stream. What an application joins of several responses is an ordinary one. */
function isResponseBody(source: Untyped): boolean {
  try {
    source.getReader({ mode: 'byob' }).releaseLock();
    return true;
  } catch {
    return false;
  }
}

/** For a call that threw before it gave a source. */
export function failedSource(error: unknown): Source {
  return { status: 200, ...readerOf({ next: () => Promise.reject(error), close() {} }) };
}

/** Ollama's client throws what the server reports in mid-answer as a plain Error. */
function readerOf(items: Items, format?: string, isOllamas = false): Source {
  let hasFailed = false;
  let isRaw = format === 'text';
  const onItem = ({ done, value }: Awaited<ReturnType<Items['next']>>) => {
    if (done) return undefined;
    const piece = encode(value, format);
    isRaw = piece === value;
    return piece;
  };
  const onError = (thrown: unknown) => {
    const isPlain = isOllamas && (thrown as Error).constructor === Error;
    const error = isPlain ? { message: (thrown as Error).message } : providerError(thrown);
    // After raw bytes, an event could land inside another, or be shown as text.
    if (!error || isRaw) throw thrown;
    hasFailed = true;
    return encode({ type: 'error', error }, format);
  };
  return {
    format,
    read: () => (hasFailed ? Promise.resolve(undefined) : items.next().then(onItem, onError)),
    close: () => void (async () => items.close())().catch(() => {}),
  };
}

function itemsOf(source: Untyped): Items {
  if (typeof source === 'string' || source instanceof Uint8Array) return iterate([source]);
  if (typeof source !== 'object' || !source) throw refusal(source ? `a ${typeof source}` : String(source));
  if (source.getReader) {
    if (source.locked) throw refusal('a stream that already has a reader');
    const reader = source.getReader();
    return { next: () => reader.read(), close: () => reader.cancel() };
  }
  const events = runnerEvents(source);
  if (events) return iterate(events, source.controller ? source : events);
  if (source[Symbol.asyncIterator] || source[Symbol.iterator]) return iterate(source);
  // The results of the AI SDK's streamText, and of Bedrock's commands.
  const inner = source.stream ?? source.fullStream ?? source.body;
  if (inner && typeof inner === 'object') return itemsOf(inner);
  // The AI SDK's generateText returns no provider's answer, and its fields are getters.
  if (ANSWER_FIELDS.some((field) => Object.hasOwn(source, field)) && !('totalUsage' in source))
    return iterate([source]);
  throw refusal(source.then ? 'a promise' : `an object with the fields {${Object.keys(source).join(', ')}}`);
}

function iterate(iterable: Untyped, owner = iterable): Items {
  const iterator = (iterable[Symbol.asyncIterator] ?? iterable[Symbol.iterator]).call(iterable);
  return {
    next: iterable[Symbol.asyncIterator] ? () => iterator.next() : async () => iterator.next(),
    // `return` waits behind a pending `next`, so a silent provider has to be stopped by its own means.
    close: () => (owner.controller?.abort(), owner.abort?.(), owner.destroy?.(), iterator.return?.()),
  };
}

function refusal(what: string): RingcastError {
  const expected = "a Response, a provider's stream or answer, an iterable, or a string";
  return new RingcastError('invalid_request', `Cannot pipe ${what}: expected ${expected}`);
}
