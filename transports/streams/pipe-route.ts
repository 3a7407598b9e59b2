import type { IncomingMessage } from 'node:http';
import { finished } from 'node:stream';
import type { StreamOutcome } from '../../actors/messages.ts';
import { RingcastError } from '../../core/errors.ts';
import { fenceFailure } from '../../core/streams/fence.ts';
import { checkTopic } from '../../core/topic.ts';
import type { Exchange } from '../http/exchange.ts';
import type { Route } from '../http/route.ts';
import { queryValidator, serializer } from '../schema/compile.ts';
import { BOOLEAN, object, STRING } from '../schema/shapes.ts';
import { decompressorFor, windowBytesOf } from './decompress.ts';
import {
  decoderFor,
  openPipe,
  PIPE_OPTIONS,
  type PipeOptions,
  SOURCE_OPTIONS,
  type SourceOptions,
  withAnswer,
} from './open-pipe.ts';
import { pump } from './pump.ts';

/** How long a body may go on after its stream has ended, and again after it has been answered. */
const LINGER_MS = 500;
const QUERY = {
  ...PIPE_OPTIONS,
  ...SOURCE_OPTIONS,
  messages: { ...BOOLEAN, description: "Answer with the stream's messages too, merged" },
};
const OUTCOME = object({
  stream_id: STRING,
  status: { ...STRING, enum: ['completed', 'failed', 'cancelled'] },
  reason: STRING,
  code: STRING,
  message: STRING,
});
type Query = PipeOptions & SourceOptions & { messages?: boolean };
const checkQuery = queryValidator<Query>(object(QUERY));
const writeOutcome = serializer(OUTCOME);

export const pipeRoute: Route = {
  method: 'POST',
  path: '/v1/topics/:topic/streams',
  doc: {
    summary: "Relay a model's response as a stream",
    query: QUERY,
    body: STRING,
    bodyType: '*/*',
    response: OUTCOME,
  },
  async handle(exchange) {
    const { request } = exchange;
    try {
      const { outcome, query } = await relayBody(exchange);
      if (outcome.status === 'superseded')
        throw RingcastError.from(fenceFailure('superseded', outcome.stream_id));
      const json = writeOutcome(outcome);
      const answer = query.messages ? withAnswer(exchange.context.shard, outcome, json, exchange.user) : json;
      // A format's ending comes just before the body's. Waiting for that keeps the connection fit for reuse.
      if (outcome.status === 'completed') await discardRest(request);
      exchange.reply(200, await answer);
    } finally {
      // Clients such as httpx read the answer only once a write has failed, so the socket has to close.
      // Not at once: that resets the connection, and other clients would lose the answer.
      void discardRest(request).then(() => request.complete || request.destroy());
    }
  },
};

async function relayBody(exchange: Exchange): Promise<{ outcome: StreamOutcome; query: Query }> {
  const { shard } = exchange.context;
  const identity = await exchange.identify();
  const topic = exchange.param('topic');
  checkTopic(topic, shard.limits.maxTopicLength);
  const query = checkQuery(Object.fromEntries([...exchange.query].filter(([, value]) => value !== '')));
  const decoder = decoderFor(shard, query, exchange.header('content-type'));
  const decompress = decompressorFor(exchange.header('content-encoding'));
  const { producer, earlier } = await openPipe(shard, identity, topic, query);
  for (const event of earlier) producer.write(event);
  producer.windowBytes = windowBytesOf(exchange.header('content-encoding'));
  producer.received(0);
  const body = decompress(exchange.request);
  try {
    return { outcome: await pump(body, decoder, producer), query };
  } finally {
    if (body !== exchange.request) body.destroy();
  }
}

/** Resolves when the body has ended, or has had its time to. */
function discardRest(request: IncomingMessage): Promise<void> {
  request.resume();
  if (request.complete) return Promise.resolve();
  return new Promise((resolve) => {
    const timer = setTimeout(resolve, LINGER_MS).unref();
    finished(request, () => resolve(clearTimeout(timer)));
  });
}
