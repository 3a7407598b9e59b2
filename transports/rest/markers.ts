import { askEachTopic, readableTopics, requireAccess } from '../../actors/readable-topics.ts';
import type { Shard } from '../../actors/shard.ts';
import type { Identity } from '../../core/access/identity.ts';
import { quote, RingcastError } from '../../core/errors.ts';
import type { Tenant } from '../../core/limits/shares.ts';
import { messageId, parseMessageId } from '../../core/message-id.ts';
import { checkPattern, checkTopic, isWildcard } from '../../core/topic.ts';
import { readJsonObject } from '../http/body.ts';
import type { Exchange } from '../http/exchange.ts';
import type { Route } from '../http/route.ts';
import { serializer, validator } from '../schema/compile.ts';
import { array, BOOLEAN, INTEGER, object, STRING } from '../schema/shapes.ts';

const MAX_TOPICS = 1000;
const MAX_READER_LENGTH = 512;
const PATH = '/v1/topics/:topic/marker';
const OPTIONAL_ID = { type: ['string', 'null'] };
const QUERY = {
  types: { ...STRING, description: 'Count only these message types, separated by commas' },
  reader: { ...STRING, description: 'For services: the user or agent whose marker is meant' },
};
const MOVE = object({ message_id: { ...OPTIONAL_ID, description: 'The newest message when absent' } });
const MARKER = object({
  topic: STRING,
  reader: STRING,
  message_id: OPTIONAL_ID,
  unread: INTEGER,
  gap: BOOLEAN,
});
const MARKERS = object({ markers: array(MARKER) });
const checkMove = validator<{ message_id?: string | null }>(MOVE);
const writeMarker = serializer(MARKER);
const writeMarkers = serializer(MARKERS);

export interface Reading {
  readonly reader: string;
  readonly types: readonly string[] | undefined;
  /** See `Exchange.user`. */
  readonly by: Tenant | undefined;
}

export interface Marker {
  readonly topic: string;
  readonly reader: string;
  readonly message_id: string | null;
  readonly unread: number;
  readonly gap: boolean;
}

export const markerRoutes: Route[] = [
  {
    method: 'GET',
    path: PATH,
    doc: { summary: "A reader's marker and unread count", query: QUERY, response: MARKER },
    async handle(exchange) {
      const { topic, reading } = await begin(exchange, await exchange.identify());
      exchange.reply(200, writeMarker(await markerOf(exchange.context.shard, topic, reading)));
    },
  },
  {
    method: 'PUT',
    path: PATH,
    doc: { summary: "Move a reader's marker forward", query: QUERY, body: MOVE, response: MARKER },
    async handle(exchange) {
      const { shard } = exchange.context;
      const identity = await exchange.identify();
      const body = await readJsonObject(exchange);
      const { topic, reading } = await begin(exchange, identity);
      const markId = await placeOf(exchange, topic, checkMove(body).message_id ?? undefined);
      exchange.reply(200, writeMarker(await markerOf(shard, topic, reading, markId)));
    },
  },
  {
    method: 'GET',
    path: '/v1/markers',
    doc: {
      summary: "A reader's markers in several topics",
      query: { topics: { ...STRING, description: 'Names or wildcards, separated by commas' }, ...QUERY },
      requiredQuery: ['topics'],
      response: MARKERS,
    },
    async handle(exchange) {
      const { shard } = exchange.context;
      const identity = await exchange.identify();
      const reading = readingOf(exchange, identity);
      const topics = await expand(shard, identity, listOf(exchange, 'topics') ?? []);
      const markers = new Map<string, Marker>();
      await askEachTopic(
        shard.turns,
        exchange.tenant,
        topics,
        async (topic) => void markers.set(topic, await markerOf(shard, topic, reading)),
      );
      exchange.reply(200, writeMarkers({ markers: topics.map((topic) => markers.get(topic)) }));
    },
  },
];

/** Moves the marker forward to `markId`, if given, and counts what follows it. The caller has checked the rules. */
export async function markerOf(
  shard: Shard,
  topic: string,
  { reader, types, by }: Reading,
  markId?: string,
): Promise<Marker> {
  const { markerId, count, gap } = await shard.mailbox.askTopic({
    ask: 'unread',
    topic,
    reader,
    sender: reader,
    markId,
    types,
    by,
  });
  return { topic, reader, message_id: markerId ?? null, unread: count, gap };
}

/** A user reads as themselves. A service may stand in for any user or agent. */
export function readerOf(identity: Identity, named: string | null | undefined): string {
  if (!named || named === identity.id) return identity.id;
  if (identity.kind !== 'service')
    throw new RingcastError('forbidden', "Only a service may use another reader's marker");
  if (named.length <= MAX_READER_LENGTH) return named;
  throw new RingcastError('invalid_request', `A reader's id may have ${MAX_READER_LENGTH} characters`);
}

async function begin(exchange: Exchange, identity: Identity): Promise<{ topic: string; reading: Reading }> {
  const { shard } = exchange.context;
  const topic = exchange.param('topic');
  checkTopic(topic, shard.limits.maxTopicLength);
  await requireAccess(shard, identity, 'subscribe', topic);
  return { topic, reading: readingOf(exchange, identity) };
}

function readingOf(exchange: Exchange, identity: Identity): Reading {
  return {
    reader: readerOf(identity, exchange.query.get('reader')),
    types: listOf(exchange, 'types'),
    by: exchange.user,
  };
}

function listOf({ query }: Exchange, name: string): string[] | undefined {
  const items = query
    .getAll(name)
    .flatMap((value) => value.split(',').map((item) => item.trim()))
    .filter(Boolean);
  return items.length > 0 ? items : undefined;
}

/** A marker never moves back, so one that is ahead of the topic would hide messages for good. */
async function placeOf(
  { context, user }: Exchange,
  topic: string,
  id: string | undefined,
): Promise<string | undefined> {
  const { shard } = context;
  const stamp = id === undefined ? undefined : parseMessageId(id);
  if (id !== undefined && !stamp?.offset)
    throw new RingcastError('invalid_message', `${quote(id)} is not the id of a kept message`);
  const request = {
    start: { kind: 'since', timestamp: 0 },
    merge: 'fully',
    maxBytes: Infinity,
    limit: 1,
  } as const;
  const { messages, position } = await shard.mailbox.askTopic({ ask: 'read', topic, request, by: user });
  const newest = messages[0];
  if (stamp === undefined) return newest && messageId(newest);
  const isPast =
    stamp.epoch === position.epoch
      ? stamp.offset <= position.offset &&
        (newest?.offset !== position.offset || stamp.timestamp <= newest.timestamp)
      : stamp.timestamp < (newest?.timestamp ?? shard.runtime.now());
  if (isPast) return id;
  throw new RingcastError('not_found', `Topic ${quote(topic)} has no message ${quote(id!)}`);
}

async function expand(shard: Shard, identity: Identity, names: readonly string[]): Promise<string[]> {
  const { maxSubscriptions, maxTopicLength } = shard.limits;
  if (names.length === 0 || names.length > maxSubscriptions)
    throw new RingcastError('invalid_request', `"topics" must list 1 to ${maxSubscriptions} names`);
  const topics = new Set<string>();
  for (const name of names) {
    checkPattern(name, maxTopicLength);
    for (const topic of await topicsUnder(shard, identity, name)) topics.add(topic);
    if (topics.size > MAX_TOPICS)
      throw new RingcastError('subscription_limit', `"topics" may match ${MAX_TOPICS} topics`);
  }
  return [...topics];
}

async function topicsUnder(shard: Shard, identity: Identity, name: string): Promise<string[]> {
  if (!isWildcard(name)) return requireAccess(shard, identity, 'subscribe', name).then(() => [name]);
  const { topics, undecided } = await readableTopics(shard, identity, {
    pattern: name,
    since: undefined,
    watch: false,
  });
  if (undecided)
    throw new RingcastError('unavailable', `Access to some topics under ${quote(name)} could not be decided`);
  return topics.sort();
}
