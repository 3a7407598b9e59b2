import { createHash } from 'node:crypto';
import { requireAccess } from '../../../actors/readable-topics.ts';
import type { Identity } from '../../../core/access/identity.ts';
import { asList, isRecord } from '../../../core/access/shape.ts';
import { contentOf } from '../../../core/envelope.ts';
import { type Failure, RingcastError } from '../../../core/errors.ts';
import type { Message } from '../../../core/message.ts';
import { topicSegment } from '../../../core/topic.ts';
import type { Exchange } from '../../http/exchange.ts';
import type { Route } from '../../http/route.ts';
import { type DialectEvent, DialectView, fieldsOf, shared } from '../dialect-view.ts';
import { membersOf } from '../members.ts';
import { Copies } from './copies.ts';

const ENVELOPE_MEMBERS = ['headers', 'body', 'channels'];

interface BusEvent extends DialectEvent {
  /** The channels that a message of the base topic stands for. */
  readonly channels: readonly unknown[];
  /** Present if the body lists its channels, each of which may then have a copy. */
  readonly digest: string | undefined;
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
  override readonly endsBlocksWithData: boolean;
  readonly #base: string;
  readonly #channels: ReadonlySet<unknown>;
  readonly #copies = new Copies();

  constructor(exchange: Exchange, base: string, channels: readonly string[]) {
    const topics = new Set(channels.map((channel) => `${base}.${topicSegment(channel)}`));
    super(exchange, { topics: [base, ...topics], presence: false });
    this.#base = base;
    this.#channels = new Set(channels);
    // Only an EventSource needs a blank line to take an id. It can set no header, and asks for no cached answer.
    this.endsBlocksWithData =
      exchange.header('authorization') !== undefined || exchange.header('cache-control') !== 'no-cache';
  }

  /** A reader that resumes may have had one copy of an event, and be due another. */
  override async serve(exchange: Exchange, identity: Identity): Promise<void> {
    const { shard } = exchange.context;
    const { mailbox, limits } = shard;
    const { topics, resume } = this.request;
    const request = {
      start: { kind: 'since', timestamp: 0 },
      merge: 'fully',
      maxBytes: limits.replayMaxBytes,
    } as const;
    const had: Message[] = [];
    for (const topic of topics.length > 1 ? topics : []) {
      const { epoch, offset = 0 } = resume?.get(topic) ?? {};
      if (offset === 0) continue;
      await requireAccess(shard, identity, 'subscribe', topic);
      const { messages } = await mailbox.askTopic({ ask: 'read', topic, request, by: exchange.user });
      had.push(...messages.filter((message) => message.epoch === epoch && message.offset <= offset));
    }
    for (const message of had.sort((one, other) => one.timestamp - other.timestamp)) this.eventsOf(message);
    await super.serve(exchange, identity);
  }

  protected eventsOf(message: Message): DialectEvent[] {
    if (message.offset === 0 && message.type.startsWith('presence.')) return [];
    const event = busEventOf(message);
    return this.#wants(message, event) ? [event] : [];
  }

  protected gapEvent(topic: string): DialectEvent {
    return streamEvent('gap', { topic });
  }

  protected errorEvent(failure: Failure): DialectEvent {
    return streamEvent('error', failure);
  }

  #wants(message: Message, { channels, digest }: BusEvent): boolean {
    if (this.#channels.size === 0) return true;
    if (message.topic === this.#base && !channels.some((channel) => this.#channels.has(channel)))
      return false;
    return digest === undefined || this.#copies.isNew(digest, message);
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
  const listed = isRecord(body) && isRecord(body.metadata) ? body.metadata.channels : undefined;
  const json = `{"headers":${headersJson},"body":${isEnvelope ? members!.get('body') : data}}`;
  return {
    name,
    json,
    channels: asList(asList(channels).length > 0 ? channels : listed),
    digest: Array.isArray(listed) ? createHash('sha256').update(json).digest('base64') : undefined,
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
