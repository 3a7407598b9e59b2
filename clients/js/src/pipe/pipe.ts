import type { TransportOptions } from '../connection/open-link.ts';
import type { Message, Untyped } from '../protocol.ts';
import type { Rest } from '../rest.ts';
import { reduceStream, type Stream } from '../subscription/stream.ts';
import { onAbort } from '../timing.ts';
import { Attempt } from './attempt.ts';
import { PipeLink } from './link.ts';
import type { PipeOptions, PipeResult, PipeSource } from './options.ts';
import { post } from './post.ts';

const links = new WeakMap<Rest, PipeLink>();

export async function pipe(
  rest: Rest,
  { transport, WebSocket = globalThis.WebSocket }: TransportOptions,
  topic: string,
  source: PipeSource,
  options: PipeOptions,
): Promise<PipeResult> {
  const { signal } = options;
  const attempt = new Attempt(topic, source, options);
  if (!links.has(rest) && WebSocket && transport !== 'sse') links.set(rest, new PipeLink(rest, WebSocket));
  const carry = async () => (await links.get(rest)?.carry(attempt)) ?? post(rest, attempt);
  let release!: () => void;
  try {
    const outcome = await new Promise((resolve, reject) => {
      release = onAbort(signal, () => (attempt.breakOff(signal!.reason), reject(signal!.reason)));
      if (!signal?.aborted) carry().then(resolve, reject);
    });
    if (!attempt.failure) return resultOf(outcome);
  } catch (error) {
    if (!attempt.failure) throw error;
  } finally {
    release();
    attempt.close();
  }
  throw attempt.failure.cause;
}

function resultOf({ type, ref, messages, ...outcome }: Untyped): PipeResult {
  const value = (messages as Message[] | undefined)?.reduce<Stream | undefined>(
    (stream, message) => reduceStream(stream, message) ?? stream,
    undefined,
  );
  return Object.defineProperty(outcome, 'answer', { value });
}
