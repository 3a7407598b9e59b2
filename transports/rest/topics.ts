import type { Matches } from '../../actors/messages.ts';
import { askEachTopic, readableTopics, requireAccess } from '../../actors/readable-topics.ts';
import type { Identity } from '../../core/access/identity.ts';
import { RingcastError } from '../../core/errors.ts';
import type { Start } from '../../core/history/replay.ts';
import { replayBytesFor } from '../../core/limits/limits.ts';
import { messageId, parseMessageId } from '../../core/message-id.ts';
import type { Message } from '../../core/message.ts';
import { checkPattern, isWildcard } from '../../core/topic.ts';
import type { Exchange } from '../http/exchange.ts';
import type { Route } from '../http/route.ts';
import { queryValidator, type Schema, serializer } from '../schema/compile.ts';
import { withEnvelopes } from '../schema/envelope-list.ts';
import {
  array,
  BOOLEAN,
  COUNT,
  ENVELOPE,
  INTEGER,
  object,
  PRESENCE,
  STRING,
  TIME,
} from '../schema/shapes.ts';

/** A larger `limit` is taken as the maximum, and `has_more` or `count` tells of the rest. */
function limit(usual: number, most: number): Schema {
  return { type: 'integer', minimum: 1, default: usual, description: `At most ${most}` };
}

const MERGE = { type: 'string', enum: ['neighbours', 'fully'], default: 'neighbours' };
const HISTORY_QUERY = {
  since: TIME,
  before: STRING,
  limit: limit(50, 500),
  epoch: STRING,
  offset: COUNT,
  merge: MERGE,
};
const PRESENCE_QUERY = { limit: limit(1000, 10_000) };
const LIST_QUERY = { prefix: STRING, limit: limit(100, 1000) };
const PAGE = object({ has_more: BOOLEAN, gap: BOOLEAN });
const TOPIC_INFO = object({
  topic: STRING,
  subscribers: INTEGER,
  members: INTEGER,
  messages: INTEGER,
  epoch: { type: ['string', 'null'] },
  offset: INTEGER,
  last_message_at: { type: ['integer', 'null'] },
});
const TOPIC_PAGE = object({ topics: array(TOPIC_INFO), has_more: BOOLEAN });

type HistoryQuery = {
  since?: number;
  before?: string;
  limit?: number;
  epoch?: string;
  offset?: number;
  merge?: 'neighbours' | 'fully';
};
const checkHistoryQuery = queryValidator<HistoryQuery>({
  ...object(HISTORY_QUERY),
  dependencies: { epoch: ['offset'], offset: ['epoch'] },
});
const checkPresenceQuery = queryValidator<{ limit?: number }>(object(PRESENCE_QUERY));
const checkListQuery = queryValidator<{ prefix?: string; limit?: number }>(object(LIST_QUERY));
const writePage = serializer(PAGE);
const writePresence = serializer(PRESENCE);
const writeTopicPage = serializer(TOPIC_PAGE);

export const topicRoutes: Route[] = [
  {
    method: 'GET',
    path: '/v1/topics/:topic/history',
    doc: {
      summary: 'The newest matching messages, oldest first',
      query: HISTORY_QUERY,
      response: object({ messages: array(ENVELOPE), ...PAGE.properties }),
    },
    handle: history,
  },
  {
    method: 'GET',
    path: '/v1/topics/:topic/presence',
    doc: { summary: "A topic's members", query: PRESENCE_QUERY, response: PRESENCE },
    handle: presence,
  },
  {
    method: 'GET',
    path: '/v1/topics',
    doc: { summary: 'List active topics by name (admin)', query: LIST_QUERY, response: TOPIC_PAGE },
    handle: list,
  },
];

async function history(exchange: Exchange): Promise<void> {
  const { mailbox, limits } = exchange.context.shard;
  const identity = await exchange.identify();
  const query = checkHistoryQuery(Object.fromEntries(exchange.query));
  const { topics, lost, uncertain } = await topicsOf(exchange, identity, query.since);
  const isNamed = !isWildcard(exchange.param('topic'));
  const pageSize = Math.min(query.limit ?? 50, 500);
  if (query.before !== undefined && !parseMessageId(query.before)) {
    throw new RingcastError('invalid_request', '"before" must be the id of a message');
  }
  if (query.epoch !== undefined && !isNamed) {
    throw new RingcastError(
      'invalid_request',
      'A position belongs to one topic; use "since" with a wildcard',
    );
  }
  const request = {
    start: startOf(query),
    merge: query.merge ?? 'neighbours',
    maxBytes: replayBytesFor(limits, exchange.tenant),
    beforeId: query.before,
    limit: pageSize,
  } as const;
  let messages: Message[] = [];
  const page = { has_more: false, gap: uncertain || lost.length > 0 };
  await gather(exchange, topics, async (topic) => {
    const view = await mailbox.askTopic({ ask: 'read', topic, request, by: exchange.user });
    const all = messages.length === 0 ? view.messages : [...messages, ...view.messages].sort(byId);
    messages = newest(all, pageSize, request.maxBytes);
    page.has_more ||= view.hasMore || messages.length < all.length;
    page.gap ||= view.gap || (view.uncertain && isNamed);
  });
  exchange.reply(200, withEnvelopes(writePage(page), 'messages', messages));
}

function gather(
  { context, tenant }: Exchange,
  topics: string[],
  ask: (topic: string) => Promise<void>,
): Promise<void> {
  const { turns } = context.shard;
  return turns.replaying(tenant, () => askEachTopic(turns, tenant, topics, ask));
}

function startOf({ since = 0, epoch, offset = 0 }: HistoryQuery): Start {
  return epoch === undefined
    ? { kind: 'since', timestamp: since }
    : { kind: 'position', position: { epoch, offset } };
}

function byId(one: Message, other: Message): number {
  return one.timestamp - other.timestamp || (messageId(one) < messageId(other) ? -1 : 1);
}

function newest(messages: Message[], count: number, maxBytes: number): Message[] {
  let sizeBytes = 0;
  const last = messages.slice(-count);
  return last.slice(last.findLastIndex(({ bytes }) => (sizeBytes += bytes.length) > maxBytes) + 1);
}

async function presence(exchange: Exchange): Promise<void> {
  const { topics, quiet } = await topicsOf(exchange, await exchange.identify());
  const limit = Math.min(checkPresenceQuery(Object.fromEntries(exchange.query)).limit ?? 1000, 10_000);
  const wildcard = isWildcard(exchange.param('topic'));
  const answer = { members: [] as object[], count: 0 };
  await gather(exchange, [...topics, ...quiet], async (topic) => {
    const { members, count } = await exchange.context.shard.mailbox.askTopic({
      ask: 'members',
      topic,
      limit: limit - answer.members.length,
      by: exchange.user,
    });
    for (const member of members.slice(0, limit - answer.members.length))
      answer.members.push(wildcard ? { topic, ...member } : member);
    answer.count += count;
  });
  exchange.reply(200, writePresence(answer));
}

async function list(exchange: Exchange): Promise<void> {
  await exchange.identifyAdmin();
  const query = checkListQuery(Object.fromEntries(exchange.query));
  const limit = Math.min(query.limit ?? 100, 1000);
  const parts = await exchange.context.shard.mailbox.askAll({
    ask: 'list',
    prefix: query.prefix ?? '',
    limit: limit + 1,
  });
  const topics = parts.flat().sort((one, other) => (one.topic < other.topic ? -1 : 1));
  exchange.reply(200, writeTopicPage({ topics: topics.slice(0, limit), has_more: topics.length > limit }));
}

/** The topics that the caller may read, of those that the path names. */
async function topicsOf(exchange: Exchange, identity: Identity, since?: number): Promise<Matches> {
  const { shard } = exchange.context;
  const pattern = exchange.param('topic');
  checkPattern(pattern, shard.limits.maxTopicLength);
  if (!isWildcard(pattern)) {
    await requireAccess(shard, identity, 'subscribe', pattern);
    return { topics: [pattern], lost: [], quiet: [], uncertain: false };
  }
  const found = await readableTopics(shard, identity, { pattern, since, watch: false });
  if (found.undecided) throw new RingcastError('unavailable', 'The authorization service cannot be reached');
  return found;
}
