import { requireAccess } from '../../actors/readable-topics.ts';
import { checkStreamId } from '../../core/streams/stream-data.ts';
import { checkTopic } from '../../core/topic.ts';
import type { Route } from '../http/route.ts';
import { queryValidator } from '../schema/compile.ts';
import { array, INTEGER, object, STRING } from '../schema/shapes.ts';

const DEFAULT_LIMIT = 20;
const QUERY = {
  limit: { ...INTEGER, minimum: 1, maximum: 100, description: `${DEFAULT_LIMIT} by default` },
  before: { ...STRING, description: "The id of the previous page's last stream" },
};
const SNAPSHOT = {
  ...object({ stream_id: STRING, status: STRING, timestamp: INTEGER }),
  additionalProperties: true,
  description: 'As GET /v1/topics/:topic/streams/:id gives it, with the time of its latest message',
};
const checkQuery = queryValidator<{ limit?: number; before?: string }>(object(QUERY));

export const streamListRoute: Route = {
  method: 'GET',
  path: '/v1/topics/:topic/streams',
  doc: {
    summary: "The streams in a topic's history, newest first",
    query: QUERY,
    response: object({ streams: array(SNAPSHOT), has_more: { type: 'boolean' } }),
  },
  async handle(exchange) {
    const { shard } = exchange.context;
    const identity = await exchange.identify();
    const topic = exchange.param('topic');
    checkTopic(topic, shard.limits.maxTopicLength);
    const { limit = DEFAULT_LIMIT, before } = checkQuery(Object.fromEntries(exchange.query));
    if (before !== undefined) checkStreamId(before);
    await requireAccess(shard, identity, 'subscribe', topic);
    exchange.reply(
      200,
      await shard.mailbox.askTopic({ ask: 'streams', topic, limit, before, by: exchange.user }),
    );
  },
};
