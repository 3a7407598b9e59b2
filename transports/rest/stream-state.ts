import { Publisher } from '../../actors/publishing/publisher.ts';
import { requireAccess } from '../../actors/readable-topics.ts';
import { checkStreamId } from '../../core/streams/stream-data.ts';
import { checkTopic } from '../../core/topic.ts';
import type { Route } from '../http/route.ts';
import { queryValidator, serializer } from '../schema/compile.ts';
import { array, INTEGER, LABEL, object, STRING } from '../schema/shapes.ts';

const PATH = '/v1/topics/:topic/streams/:id';
const ENDED = object({
  stream_id: STRING,
  status: { ...STRING, enum: ['streaming', 'completed', 'failed', 'cancelled'] },
});
const SUMMARY = object({
  ...ENDED.properties,
  content: STRING,
  reasoning: STRING,
  tool_calls: array(object({ call_id: STRING, name: STRING, arguments: {} })),
  parts: array({ ...object({ type: STRING, step: INTEGER, id: STRING }), additionalProperties: true }),
  step: INTEGER,
  usage: { type: ['object', 'null'] },
  epoch: STRING,
  offset: INTEGER,
});
const checkCancelQuery = queryValidator<{ reason?: string }>(object({ reason: LABEL }));
const writeEnded = serializer(ENDED);

export const streamStateRoutes: Route[] = [
  {
    method: 'GET',
    path: PATH,
    doc: { summary: 'A stream as far as it has come', response: SUMMARY },
    async handle(exchange) {
      const { shard } = exchange.context;
      const identity = await exchange.identify();
      const [topic, streamId] = [exchange.param('topic'), exchange.param('id')];
      checkTopic(topic, shard.limits.maxTopicLength);
      checkStreamId(streamId);
      await requireAccess(shard, identity, 'subscribe', topic);
      exchange.reply(
        200,
        await shard.mailbox.askTopic({ ask: 'stream', topic, streamId, by: exchange.user }),
      );
    },
  },
  {
    method: 'DELETE',
    path: PATH,
    doc: { summary: 'Cancel a stream for everyone', query: { reason: LABEL }, response: ENDED },
    async handle(exchange) {
      const publisher = new Publisher(exchange.context.shard, await exchange.identify());
      const { reason } = checkCancelQuery(Object.fromEntries(exchange.query));
      const status = await publisher.cancel(exchange.param('topic'), exchange.param('id'), reason);
      exchange.reply(200, writeEnded({ stream_id: exchange.param('id'), status }));
    },
  },
];
