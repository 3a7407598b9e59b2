import { RingcastError, errorFrom, wrapError } from '../error.ts';
import type { Frame } from '../protocol.ts';
import type { Rest } from '../rest.ts';
import type { Subscription } from '../subscription/subscription.ts';
import { onAbort } from '../timing.ts';
import type { Link, LinkEvents } from './link.ts';

/** Reads the server's events as frames. It writes each event's JSON on one line. */
async function readFrames(
  response: Response,
  onChunk: () => void,
  onFrame: (frame: Frame) => void,
): Promise<void> {
  const reader = response.body!.pipeThrough(new TextDecoderStream()).getReader();
  let unfinished = '';
  let event = '';
  for (let chunk; !(chunk = await reader.read()).done;) {
    onChunk();
    const lines = chunk.value.split(/[\r\n]/);
    lines[0] = unfinished + lines[0];
    unfinished = lines.pop()!;
    for (const line of lines) {
      if (line.startsWith('event:')) event = line.slice(6).trim();
      if (!line.startsWith('data:')) continue;
      const body = JSON.parse(line.slice(5));
      onFrame({ ...body, message_type: body.type, type: event === 'presence' ? 'presence.snapshot' : event });
    }
  }
}

/** An SSE response cannot change its topics, so each subscription has its own. The rest goes over REST. */
export function sseLink(rest: Rest, events: LinkEvents): Link {
  const responses = new Map<Subscription, { stop: AbortController; joins: boolean }>();
  onAbort(events.signal, () => responses.forEach(({ stop }) => stop.abort()));

  async function follow(subscription: Subscription, joins: boolean, signal: AbortSignal): Promise<void> {
    const { topic, options, cursor, serverFilter: filter } = subscription;
    const { throttleMs = 0 } = options;
    const request = { topics: [topic], presence: joins && undefined, filter, throttle_ms: throttleMs };
    const body = JSON.stringify({ ...request, ...cursor.request() });
    let silence: ReturnType<typeof setTimeout> | undefined;
    const heard = () => {
      clearTimeout(silence);
      const dead = () => events.fail(new RingcastError('connection_lost', 'The server went silent'));
      silence = setTimeout(dead, 2 * rest.timing.heartbeatMs);
    };
    try {
      heard();
      const headers = { accept: 'text/event-stream', 'content-type': 'application/json' };
      await readFrames(
        await rest.open('/v1/subscribe', { method: 'POST', headers, body, signal }),
        heard,
        (frame) => {
          if (frame.type === 'error') throw errorFrom(frame);
          if (!signal.aborted) events.receive(frame, subscription);
        },
      );
      throw new RingcastError('connection_lost', 'The event stream ended');
    } catch (cause) {
      const { code, message, retryAfterMs } = wrapError(cause);
      if (!signal.aborted)
        events.receive({ type: 'error', code, message, retry_after_ms: retryAfterMs }, subscription);
    } finally {
      clearTimeout(silence);
    }
  }

  function sync(topic: string, group: Subscription[]): void {
    // One response joins for all, so that the client is one member of the topic.
    const joiner = group.find(({ options }) => options.presence !== false);
    for (const [subscription, { stop, joins }] of responses) {
      const current = group.includes(subscription) && joins === (subscription === joiner);
      if (subscription.topic !== topic || current) continue;
      stop.abort();
      responses.delete(subscription);
    }
    for (const subscription of group) {
      if (responses.has(subscription)) continue;
      const response = { stop: new AbortController(), joins: subscription === joiner };
      responses.set(subscription, response);
      void follow(subscription, response.joins, response.stop.signal);
    }
  }

  function send(frame: Frame): void {
    const { ref } = frame;
    rest.send(frame, events.signal).then(
      (reply) => events.receive({ ...reply, type: 'reply', ref }),
      ({ code, message, retryAfterMs }) =>
        events.receive({ type: 'error', ref, code, message, retry_after_ms: retryAfterMs }),
    );
  }

  const renew = () => events.fail(new RingcastError('connection_lost', 'Reopening with a new token'));
  return { transport: 'sse', send, sync, renew };
}
