import { eachInTurns } from '../../../actors/in-turns.ts';
import { requireAccess } from '../../../actors/readable-topics.ts';
import type { Identity } from '../../../core/access/identity.ts';
import { type Failure, RingcastError } from '../../../core/errors.ts';
import { namesAny } from '../../../core/json/members.ts';
import { Names } from '../../../core/json/names.ts';
import { replayBytesFor } from '../../../core/limits/limits.ts';
import type { Message } from '../../../core/message.ts';
import { topicSegment } from '../../../core/topic.ts';
import type { Exchange } from '../../http/exchange.ts';
import type { Route } from '../../http/route.ts';
import { type DialectEvent, DialectView } from '../dialect-view.ts';
import { strangerOf } from '../strangers.ts';
import { type BusEvent, busEventOf } from './bus-event.ts';
import { Copies, type Copy } from './copies.ts';

export const eventBusRoutes: Route[] = [
  {
    method: 'GET',
    path: '/api/v1/user/me/events',
    async handle(exchange) {
      const identity = await exchange.identify('header or query');
      const base = `user.${topicSegment(identity.id)}.events`;
      await new BusView(exchange, base, channelsOf(exchange)).serve(exchange, identity);
    },
  },
];

class BusView extends DialectView {
  override readonly endsBlocksWithData: boolean;
  readonly #base: string;
  readonly #channels: Names | undefined;
  readonly #copies = new Copies(this.tables);

  constructor(exchange: Exchange, base: string, channels: readonly string[]) {
    const topics = new Set(channels.map((channel) => `${base}.${topicSegment(channel)}`));
    super(exchange, { topics: [base, ...topics], presence: false });
    this.#base = base;
    this.#channels = channels.length > 0 ? new Names(channels) : undefined;
    // Only an EventSource needs a blank line to take an id. It can set no header, and asks for no cached answer.
    this.endsBlocksWithData =
      exchange.header('authorization') !== undefined || exchange.header('cache-control') !== 'no-cache';
  }

  /** A reader that resumes may have had one copy of an event, and be due another. */
  override async serve(exchange: Exchange, identity: Identity): Promise<void> {
    if (this.isResumed && this.#channels)
      await exchange.context.shard.turns.replaying(exchange.tenant, () => this.#recall(exchange, identity));
    await super.serve(exchange, identity);
  }

  protected eventsOf(message: Message): DialectEvent[] {
    if (message.offset === 0 && message.type.startsWith('presence.')) return [];
    const event = busEventOf(message);
    if (this.#channels === undefined) return [event];
    if (!this.#isRouted(message, event)) return [];
    const copy = this.#copyOf(message, event);
    return copy === undefined || this.#copies.isNew(copy) ? [event] : [];
  }

  protected gapEvent(topic: string): DialectEvent {
    return streamEvent('gap', { topic });
  }

  protected errorEvent(failure: Failure): DialectEvent {
    return streamEvent('error', failure);
  }

  /** Holds one topic's history at a time, and of the others only their digests. */
  async #recall({ context, tenant, user, request: { socket } }: Exchange, identity: Identity): Promise<void> {
    const { shard } = context;
    const { topics, resume } = this.request;
    const request = {
      start: { kind: 'since', timestamp: 0 },
      merge: 'fully',
      maxBytes: replayBytesFor(shard.limits, tenant),
    } as const;
    const had: Copy[] = [];
    for (const topic of topics) {
      const { epoch, offset = 0 } = resume?.get(topic) ?? {};
      if (offset === 0 || socket.destroyed) continue;
      await requireAccess(shard, identity, 'subscribe', topic);
      const { messages } = await shard.mailbox.askTopic({ ask: 'read', topic, request, by: user });
      const earlier = messages.filter((message) => message.epoch === epoch && message.offset <= offset);
      await eachInTurns(shard, tenant, earlier, (message) => {
        const event = busEventOf(message);
        const copy = this.#isRouted(message, event) && this.#copyOf(message, event);
        if (copy) had.push(copy);
      });
    }
    had.sort((one, other) => one.timestamp - other.timestamp);
    await eachInTurns(shard, tenant, had, (copy) => this.#copies.isNew(copy));
  }

  #isRouted({ topic }: Message, { channels }: BusEvent): boolean {
    return topic !== this.#base || (channels !== undefined && namesAny(channels, this.#channels!));
  }

  #copyOf(message: Message, { digest }: BusEvent): Copy | undefined {
    if (digest === undefined) return undefined;
    const { topic, timestamp } = message;
    return { digest, topic, timestamp, stranger: strangerOf(message, this.tables.reader) };
  }
}

function streamEvent(action: string, data: object): DialectEvent {
  const event = `stream:${action}`;
  return {
    name: event,
    json: JSON.stringify({ headers: { event }, body: { resource: 'stream', action, data } }),
  };
}

function channelsOf({ query, context }: Exchange): string[] {
  const channels = query
    .getAll('channels')
    .flatMap((value) => value.split(',').map((name) => name.trim()))
    .filter(Boolean);
  const most = context.shard.limits.maxSubscriptions - 1;
  if (channels.length > most)
    throw new RingcastError('subscription_limit', `A stream may have ${most} channels`);
  return channels;
}
