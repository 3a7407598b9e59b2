import type { OutgoingHttpHeaders } from 'node:http';
import { checkStreamId } from '../../../core/streams/stream-data.ts';
import { checkTopic } from '../../../core/topic.ts';
import type { Exchange } from '../../http/exchange.ts';
import type { Route } from '../../http/route.ts';
import { queryValidator } from '../../schema/compile.ts';
import { BOOLEAN, object, STRING, SUBSCRIBE } from '../../schema/shapes.ts';
import { EventStream } from '../../sse/event-stream.ts';
import { AgUiWriter } from './ag-ui-writer.ts';
import { AiSdkWriter } from './ai-sdk-writer.ts';
import { UiEncoder, type UiWriter } from './encoder.ts';
import { UiView } from './view.ts';

const QUERY = {
  id: { ...STRING, description: 'This stream, even if it has ended, instead of the newest open one' },
  continuation: { ...BOOLEAN, description: 'Only what the latest pipe has added to the message' },
  throttle_ms: SUBSCRIBE.properties.throttle_ms!,
};
const AI_SDK_QUERY = {
  ...QUERY,
  ai: { type: 'integer', minimum: 5, description: "The reader's major version of the AI SDK; 7 when absent" },
};
const checkQuery = queryValidator<{ id?: string; continuation?: boolean; throttle_ms?: number }>(
  object(QUERY),
);
const checkAiSdkQuery = queryValidator<{ ai?: number }>(object(AI_SDK_QUERY));
const RESPONSE = { response: STRING, responseType: 'text/event-stream' };

const agUiRoute: Route = {
  method: 'GET',
  path: '/v1/ag-ui/:topic/stream',
  doc: {
    summary: "The topic's live stream as AG-UI events; 204 when there is none",
    query: QUERY,
    ...RESPONSE,
  },
  handle: (exchange) => serve(exchange, {}, (streamId) => new AgUiWriter(exchange.param('topic'), streamId)),
};

export const uiRoutes: Route[] = [
  {
    method: 'GET',
    path: '/v1/ai-sdk/:topic/stream',
    doc: {
      summary: "The topic's live stream as an AI SDK UI message stream; 204 when there is none",
      query: AI_SDK_QUERY,
      ...RESPONSE,
    },
    handle(exchange) {
      const { ai: version = 7 } = checkAiSdkQuery(Object.fromEntries(exchange.query));
      return serve(
        exchange,
        { 'x-vercel-ai-ui-message-stream': 'v1' },
        (streamId, messageId) => new AiSdkWriter({ streamId, messageId, version }),
      );
    },
  },
  agUiRoute,
  {
    ...agUiRoute,
    method: 'POST',
    doc: {
      summary: 'The same, for a client that always posts. The body is passed over.',
      query: QUERY,
      ...RESPONSE,
    },
    handle(exchange) {
      exchange.request.resume();
      return agUiRoute.handle(exchange);
    },
  },
];

async function serve(
  exchange: Exchange,
  headers: OutgoingHttpHeaders,
  openWriter: (streamId: string, messageId: string | undefined) => UiWriter,
): Promise<void> {
  const identity = await exchange.identify('header or query');
  const topic = exchange.param('topic');
  checkTopic(topic, exchange.context.shard.limits.maxTopicLength);
  const {
    id,
    continuation = false,
    throttle_ms: throttleMs = 0,
  } = checkQuery(Object.fromEntries(exchange.query));
  if (id !== undefined) checkStreamId(id);
  const request = { topics: [topic], presence: false, throttleMs, since: id === undefined ? undefined : 0 };
  const view = new UiView(
    id,
    headers,
    (streamId, messageId) => new UiEncoder(openWriter(streamId, messageId), continuation),
  );
  await EventStream.serve(exchange, identity, request, view);
}
