import { isRecord } from '../../core/access/shape.ts';
import { contentOf } from '../../core/envelope.ts';
import { type Failure, RingcastError } from '../../core/errors.ts';
import type { Message } from '../../core/message.ts';
import { topicSegment } from '../../core/topic.ts';
import type { Exchange } from '../http/exchange.ts';
import type { Route } from '../http/route.ts';
import { type DialectEvent, DialectView, fieldsOf, shared } from './dialect-view.ts';
import { membersOf } from './members.ts';

const ENVELOPE_MEMBERS = ['headers', 'body', 'channels'];

interface BusEvent extends DialectEvent {
  /** The channels that one message of the base topic stands for. */
  readonly channels: readonly unknown[];
  /** The channels that have a copy each, when a backend publishes to them one by one. */
  readonly copies: readonly unknown[];
}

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
  readonly #base: string;
  /** The topic of each channel that was asked for. */
  readonly #topics: ReadonlyMap<unknown, string>;

  constructor(exchange: Exchange, base: string, channels: readonly string[]) {
    const topics = new Map(channels.map((channel) => [channel, `${base}.${topicSegment(channel)}`]));
    super(exchange, { topics: [base, ...topics.values()], presence: false });
    this.#base = base;
    this.#topics = topics;
  }

  protected eventsOf(message: Message): DialectEvent[] {
    if (message.offset === 0 && message.type.startsWith('presence.')) return [];
    const event = busEventOf(message);
    return this.#wants(message.topic, event) ? [event] : [];
  }

  protected gapEvent(topic: string): DialectEvent {
    return streamEvent('gap', { topic });
  }

  protected errorEvent(failure: Failure): DialectEvent {
    return streamEvent('error', failure);
  }

  /** Of several copies a reader takes the first that it reads, which needs no memory and so survives a resume. */
  #wants(topic: string, { channels, copies }: BusEvent): boolean {
    const topics = this.#topics;
    if (topic === this.#base) return topics.size === 0 || channels.some((channel) => topics.has(channel));
    const read = copies.flatMap((channel) => topics.get(channel) ?? []);
    return read.indexOf(topic) <= 0;
  }
}

const busEventOf = shared((message): BusEvent => {
  const { data } = contentOf(message);
  const members = membersOf(data);
  const isEnvelope =
    members?.has('body') && [...members.keys()].every((name) => ENVELOPE_MEMBERS.includes(name));
  const { headers, body, channels } = isEnvelope
    ? fieldsOf(message)
    : { body: fieldsOf(message), headers: {}, channels: [] };
  const given = isRecord(headers) ? headers : {};
  const name = typeof given.event === 'string' && given.event !== '' ? given.event : message.type;
  const headersJson =
    given.event === name ? members!.get('headers') : JSON.stringify({ ...given, event: name });
  const copies = isRecord(body) && isRecord(body.metadata) ? body.metadata.channels : undefined;
  return {
    name,
    json: `{"headers":${headersJson},"body":${isEnvelope ? members!.get('body') : data}}`,
    channels: [channels ?? []].flat(),
    copies: Array.isArray(copies) ? copies : [],
  };
});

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
