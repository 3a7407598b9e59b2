import { Publisher } from '../../actors/publishing/publisher.ts';
import { requireAccess } from '../../actors/readable-topics.ts';
import { StreamProducer } from '../../actors/publishing/stream-producer.ts';
import type { Exchange } from '../../transports/http/exchange.ts';
import type { Route } from '../../transports/http/route.ts';
import { queryValidator, serializer } from '../../transports/schema/compile.ts';
import { object, STRING } from '../../transports/schema/shapes.ts';
import { servePage } from './page.ts';
import { playSample, SAMPLE_METADATA } from './sample-answer.ts';

const PLAYGROUND_TOPIC = 'console.playground';
const USUAL_INTERVAL_MS = 100;
const SAMPLE_QUERY = {
  interval_ms: {
    type: 'integer',
    minimum: 1,
    maximum: 1000,
    default: USUAL_INTERVAL_MS,
    description: 'Between words',
  },
};
const STARTED = object({ topic: STRING, stream_id: STRING });
const checkSampleQuery = queryValidator<{ interval_ms?: number }>(object(SAMPLE_QUERY));
const writeStarted = serializer(STARTED);

export const consoleRoutes: Route[] = [
  { method: 'GET', path: '/console', handle: servePage },
  {
    method: 'POST',
    path: '/console/sample',
    doc: {
      summary: `Stream a scripted answer into ${PLAYGROUND_TOPIC} (admin)`,
      query: SAMPLE_QUERY,
      status: 202,
      response: STARTED,
    },
    handle: startSample,
  },
];

/** The server is the producer, so that the answer outlives the page that asked for it. */
async function startSample(exchange: Exchange): Promise<void> {
  const { shard, log } = exchange.context;
  const identity = await exchange.identifyAdmin();
  const query = checkSampleQuery(Object.fromEntries(exchange.query));
  await requireAccess(shard, identity, 'publish', PLAYGROUND_TOPIC);
  new Publisher(shard, identity).spend('publish');
  const producer = await StreamProducer.open(shard, {
    topic: PLAYGROUND_TOPIC,
    identity,
    metadata: SAMPLE_METADATA,
  });
  playSample(producer, query.interval_ms ?? USUAL_INTERVAL_MS).catch((err: unknown) =>
    log.error({ err }, 'The sample answer failed'),
  );
  exchange.reply(202, writeStarted({ topic: PLAYGROUND_TOPIC, stream_id: producer.streamId }));
}
