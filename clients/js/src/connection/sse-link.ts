import { connectionLost, errorFrom, wentSilent, wrapError } from '../error.ts';
import { PROBE_MS } from '../limits.ts';
import type { Frame } from '../protocol.ts';
import { readText, type Rest } from '../rest.ts';
import type { Subscription } from '../subscription/subscription.ts';
import { onAbort } from '../timing.ts';
import type { Link, LinkEvents } from './link.ts';

interface OpenResponse {
  stop: AbortController;
  joins: boolean;
  heardAt: number;
}

/** Reads the server's events as frames. It writes each event's JSON on one line. */
function readFrames(
  response: Response,
  onChunk: (isPartial: boolean) => void,
  onFrame: (frame: Frame) => void,
): Promise<void> {
  let unfinished = '';
  let event = '';
  return readText(response, (text) => {
    const lines = text.split(/[\r\n]/);
    onChunk(lines.length === 1);
    lines[0] = unfinished + lines[0];
    unfinished = lines.pop()!;
    for (const line of lines) {
      if (line.startsWith('event:')) event = line.slice(6).trim();
      if (!line.startsWith('data:')) continue;
      const body = JSON.parse(line.slice(5));
      onFrame({ ...body, message_type: body.type, type: event === 'presence' ? 'presence.snapshot' : event });
    }
  });
}

/** An SSE response cannot change its topics, so each subscription has its own. The rest goes over REST. */
export function sseLink(rest: Rest, events: LinkEvents): Link {
  const { heartbeatMs } = rest.timing;
  const giveUp = () => events.fail(wentSilent());
  const responses = new Map<Subscription, OpenResponse>();
  onAbort(events.signal, () => responses.forEach(({ stop }) => stop.abort()));

  async function follow(subscription: Subscription, response: OpenResponse): Promise<void> {
    const { signal } = response.stop;
    const { topic, options, cursor, serverFilter: filter } = subscription;
    const { throttleMs = 0 } = options;
    const request = {
      topics: [topic],
      presence: response.joins && undefined,
      filter,
      throttle_ms: throttleMs,
    };
    const body = JSON.stringify({ ...request, ...cursor.request() });
    let silence: ReturnType<typeof setTimeout> | undefined;
    const heard = (isPartial?: boolean) => {
      if (isPartial) events.receive({ type: 'history' });
      response.heardAt = Date.now();
      clearTimeout(silence);
      silence = setTimeout(giveUp, 2 * heartbeatMs);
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
      throw connectionLost('The event stream ended');
    } catch (cause) {
      if (!signal.aborted) events.receive({ type: 'error', error: wrapError(cause) }, subscription);
    } finally {
      clearTimeout(silence);
    }
  }

  function open(subscription: Subscription, joins: boolean): void {
    const response = { stop: new AbortController(), joins, heardAt: Date.now() };
    forget(subscription);
    responses.set(subscription, response);
    void follow(subscription, response);
  }

  function forget(subscription: Subscription): void {
    responses.get(subscription)?.stop.abort();
    responses.delete(subscription);
    subscription.live = false;
  }

  function sync(topic: string, group: Subscription[]): void {
    for (const subscription of responses.keys()) {
      if (subscription.topic === topic && !group.includes(subscription)) forget(subscription);
    }
    // One response joins for all, so that the client is one member of the topic.
    const joiner = group.find(({ options }) => options.presence !== false);
    for (const subscription of group) {
      const joins = subscription === joiner;
      if (responses.get(subscription)?.joins !== joins) open(subscription, joins);
    }
  }

  function send({ ref, ...frame }: Frame): void {
    rest.send(frame, events.signal).then(
      (reply) => events.receive({ ...reply, type: 'reply', ref }),
      (error) => events.receive({ type: 'error', ref, error }),
    );
  }

  /** A response keeps the token that it was opened with. */
  function renew(): void {
    for (const [subscription, { joins }] of [...responses]) open(subscription, joins);
  }

  /** Nothing can be asked over a response, but a live one has had a keepalive. */
  function probe(networkChanged?: boolean): void {
    for (const { heardAt } of responses.values()) {
      if (networkChanged || Date.now() - heardAt > heartbeatMs + PROBE_MS) giveUp();
    }
  }

  return { transport: 'sse', send, sync, forget, renew, probe };
}
