import type { IncomingMessage } from 'node:http';
import { finished } from 'node:stream';
import type { StreamOutcome } from '../../actors/messages.ts';
import { Publisher } from '../../actors/publishing/publisher.ts';
import { requireAccess } from '../../actors/readable-topics.ts';
import { StreamProducer } from '../../actors/publishing/stream-producer.ts';
import { RingcastError } from '../../core/errors.ts';
import { checkedJson } from '../../core/json/field-reader.ts';
import { OPEN_OBJECT } from '../../core/json/scanner.ts';
import { fenceFailure } from '../../core/streams/fence.ts';
import { checkTopic } from '../../core/topic.ts';
import { FORMAT_NAMES, StreamDecoder, type FormatName } from '../../formats/decoder.ts';
import type { Exchange } from '../http/exchange.ts';
import type { Route } from '../http/route.ts';
import { ChunkShortcut } from '../http/wire/chunk-shortcut.ts';
import { queryValidator, serializer } from '../schema/compile.ts';
import { BOOLEAN, object, STRING } from '../schema/shapes.ts';
import { earlierEvents } from './continuation.ts';
import { decompressorFor } from './decompress.ts';
import { pump } from './pump.ts';

/** How long a body may go on after its stream has ended, and again after it has been answered. */
const LINGER_MS = 500;
const QUERY = {
  id: { ...STRING, description: 'Generated when absent. A known id starts a new attempt.' },
  format: { ...STRING, description: `One of ${FORMAT_NAMES.join(', ')}. Detected when absent.` },
  status: { type: 'integer', minimum: 100, maximum: 599, description: "The provider's HTTP status" },
  content_type: { ...STRING, description: "The provider's Content-Type" },
  metadata: { ...STRING, description: 'A JSON object for stream.start' },
  continue: {
    ...BOOLEAN,
    description: 'Add to the message that has this id. By default, only if it awaits an approval.',
  },
  cancel_unwatched: {
    type: 'number',
    minimum: 0,
    maximum: 86_400,
    description: 'Cancel after this many seconds with no subscriber',
  },
};
const OUTCOME = object({
  stream_id: STRING,
  status: { ...STRING, enum: ['completed', 'failed', 'cancelled'] },
  reason: STRING,
  code: STRING,
  message: STRING,
});
const checkQuery = queryValidator<{
  id?: string;
  format?: string;
  status?: number;
  content_type?: string;
  metadata?: string;
  continue?: boolean;
  cancel_unwatched?: number;
}>(object(QUERY));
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
      const outcome = await relayBody(exchange);
      if (outcome.status === 'superseded')
        throw RingcastError.from(fenceFailure('superseded', outcome.stream_id));
      // A format's ending comes just before the body's. Waiting for that keeps the connection fit for reuse.
      if (outcome.status === 'completed') await discardRest(request);
      exchange.reply(200, writeOutcome(outcome));
    } finally {
      // Clients such as httpx read the answer only once a write has failed, so the socket has to close.
      // Not at once: that resets the connection, and other clients would lose the answer.
      void discardRest(request).then(() => request.complete || request.destroy());
    }
  },
};

async function relayBody(exchange: Exchange): Promise<StreamOutcome> {
  const { shard } = exchange.context;
  const identity = await exchange.identify();
  const topic = exchange.param('topic');
  checkTopic(topic, shard.limits.maxTopicLength);
  const query = checkQuery(Object.fromEntries([...exchange.query].filter(([, value]) => value !== '')));
  const metadata =
    query.metadata === undefined ? undefined : metadataOf(query.metadata, shard.limits.maxJsonDepth);
  const decoder = new StreamDecoder({
    format: formatOf(query.format),
    status: query.status ?? (query.content_type === undefined ? undefined : 200),
    contentType: query.content_type ?? exchange.header('content-type'),
  });
  const decompress = decompressorFor(exchange.header('content-encoding'));
  await requireAccess(shard, identity, 'publish', topic);
  new Publisher(shard, identity).spend('publish');

  const cancelUnwatchedMs = Math.ceil((query.cancel_unwatched ?? 0) * 1000);
  const earlier = await earlierEvents(shard, topic, query.id, query.continue);
  const producer = await StreamProducer.open(shard, {
    topic,
    streamId: query.id,
    identity,
    metadata,
    cancelUnwatchedMs,
  });
  for (const event of earlier) producer.write(event);
  const body = decompress(exchange.request);
  try {
    const outcome = pump(body, decoder, producer);
    if (body === exchange.request) joinChunksOnFastPath(exchange.request, decoder);
    return await outcome;
  } finally {
    if (body !== exchange.request) body.destroy();
  }
}

/** Not from the start: in plain text each chunk is a token, and must not be joined to the next. */
function joinChunksOnFastPath(request: IncomingMessage, decoder: StreamDecoder): void {
  request.on('data', function check() {
    if (decoder.template === undefined) return;
    request.off('data', check);
    setImmediate(ChunkShortcut.take, request);
  });
}

function formatOf(name: string | undefined): FormatName | undefined {
  const format = FORMAT_NAMES.find((known) => known === name);
  if (format === name) return format;
  throw new RingcastError('invalid_request', `"format" must be one of ${FORMAT_NAMES.join(', ')}`);
}

function metadataOf(json: string, maxDepth: number): Buffer {
  const bytes = Buffer.from(json.trim());
  try {
    if (bytes[0] === OPEN_OBJECT) return checkedJson(bytes, maxDepth - 1);
  } catch (error) {
    throw new RingcastError(
      'invalid_request',
      `"metadata" must be a JSON object: ${(error as Error).message}`,
    );
  }
  throw new RingcastError('invalid_request', '"metadata" must be a JSON object');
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
