import type { TransportOptions } from '../connection/open-link.ts';
import type { Message, Untyped } from '../protocol.ts';
import type { Rest } from '../rest.ts';
import { reduceStream, type Stream } from '../subscription/stream.ts';
import { onAbort } from '../timing.ts';
import { Attempt } from './attempt.ts';
import { PipeLink } from './link.ts';
import { nodeSocket } from './node-socket.ts';
import type { PipeOptions, PipeResult, PipeSource } from './options.ts';
import { post } from './post.ts';

type ClientOptions = TransportOptions & { fetch?: unknown };

const links = new WeakMap<Rest, PipeLink | undefined>();
const LEFT_OPEN =
  "Ringcast completed a stream whose source went silent after a model call's ending. Give pipe the option " +
  '`single: true` if that is all, or `single: false` if another call may follow.';

/** Absent for a client that pipes by POST. */
function linkFor(rest: Rest, { transport, WebSocket, fetch }: ClientOptions): PipeLink | undefined {
  if (transport === 'sse') return undefined;
  // A `fetch` of the application's may hold its proxy, certificate or headers, which a WebSocket would go without.
  const mustFetch = fetch && !WebSocket && !transport;
  const Class = mustFetch ? undefined : (WebSocket ?? globalThis.WebSocket ?? nodeSocket());
  if (Class) return new PipeLink(rest, Class);
  const [cause, remedy] = mustFetch
    ? ['has a `fetch` of its own', "`transport: 'auto'`, to pipe over a WebSocket"]
    : ['finds no WebSocket', 'the `WebSocket` of the ws package'];
  console.warn(
    `This Ringcast client ${cause}, so it pipes by POST and an answer cannot resume after a break. ` +
      `Give it ${remedy}; or \`transport: 'sse'\`, to go on like this.`,
  );
  return undefined;
}

export async function pipe(
  rest: Rest,
  client: ClientOptions,
  topic: string,
  source: PipeSource,
  options: PipeOptions,
): Promise<PipeResult> {
  const { signal } = options;
  const attempt = new Attempt(topic, source, options);
  if (!links.has(rest)) links.set(rest, linkFor(rest, client));
  const carry = async () => (await links.get(rest)?.carry(attempt)) ?? post(rest, attempt);
  let release!: () => void;
  try {
    const outcome = await new Promise<Untyped>((resolve, reject) => {
      release = onAbort(signal, () => (attempt.breakOff(signal!.reason), reject(signal!.reason)));
      if (!signal?.aborted) carry().then(resolve, reject);
    });
    if (outcome.status === 'completed' && attempt.isLeftOpen) console.warn(LEFT_OPEN);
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
