import { Publisher, type PublishRequest } from '../../actors/publishing/publisher.ts';
import { requireAccess } from '../../actors/readable-topics.ts';
import { promised } from '../../actors/reply.ts';
import { RingcastError } from '../../core/errors.ts';
import { parseSparse } from '../../core/json/command.ts';
import { ANY_DEPTH, arrayItems, FieldReader } from '../../core/json/field-reader.ts';
import { ifUser } from '../../core/limits/shares.ts';
import { newEpoch, type Stamp } from '../../core/message-id.ts';
import { senderOf } from '../../core/message.ts';
import { checkUpdate } from '../../core/presence.ts';
import { checkTopic } from '../../core/topic.ts';
import { type Context, refusalOf } from '../context.ts';
import { readBody } from '../http/body.ts';
import type { Exchange } from '../http/exchange.ts';
import type { Route } from '../http/route.ts';
import { queryValidator, serializer } from '../schema/compile.ts';
import { publishRequestOf, receiptOf } from '../schema/publish-input.ts';
import { array, FAILURE, LABEL, object, PUBLISH_OPTIONS, RECEIPT, STRING } from '../schema/shapes.ts';

const MESSAGE = object({ type: LABEL, data: {}, ...PUBLISH_OPTIONS }, ['data']);
const RESULTS = object({ results: array(object({ ...RECEIPT.properties, ...FAILURE.properties })) });
const HEADERS = { 'Idempotency-Key': LABEL, 'Ringcast-Producer': LABEL };
/** Far deeper than any limit on `data`, so that one item's nesting refuses only that item. */
const MAX_BATCH_DEPTH = ANY_DEPTH / 10;

const message = new FieldReader('topic', 'type', 'data', 'ttl', 'transient', 'idempotency_key');
const batch = new FieldReader('messages');
const checkHeaders = queryValidator<Partial<Record<keyof typeof HEADERS, string>>>(object(HEADERS));
const writeReceipt = serializer(RECEIPT);
const writeResults = serializer(RESULTS);

export const publishRoutes: Route[] = [
  {
    method: 'POST',
    path: '/v1/topics/:topic/messages',
    doc: { summary: 'Publish a message', headers: HEADERS, body: MESSAGE, response: RECEIPT },
    async handle(exchange) {
      const { publisher, key } = await begin(exchange);
      const request = readMessage(exchange.context, await readBody(exchange), exchange.param('topic'));
      const { stamp } = await submit(exchange.context, publisher, {
        ...request,
        idempotencyKey: key ?? request.idempotencyKey,
      });
      exchange.reply(200, writeReceipt(receiptOf(await stamp)));
    },
  },
  {
    method: 'POST',
    path: '/v1/messages',
    doc: {
      summary: 'Publish several messages in order, with a result for each',
      headers: HEADERS,
      body: object({ messages: array(object({ topic: STRING, ...MESSAGE.properties }, ['topic', 'data'])) }, [
        'messages',
      ]),
      response: RESULTS,
    },
    async handle(exchange) {
      const { context } = exchange;
      const { publisher, key } = await begin(exchange);
      const refuse = (thrown: unknown): object => refusalOf(context, thrown).toJSON();
      const results: (object | Promise<object>)[] = [];
      for (const [index, item] of readBatch(
        context,
        await readBody(exchange, context.settings.maxBatchBytes),
      ).entries()) {
        try {
          const request = await readItem(context, publisher, item);
          const idempotencyKey = request.idempotencyKey ?? (key && `${key}#${index}`);
          const { stamp } = await submit(context, publisher, { ...request, idempotencyKey });
          results.push(stamp.then(receiptOf, refuse));
        } catch (thrown) {
          results.push(refuse(thrown));
        }
      }
      exchange.reply(200, writeResults({ results: await Promise.all(results) }));
    },
  },
];

/** Resolves once the message is on its way, so that the next can follow it; `stamp` is the topic's answer. */
export async function submit(
  context: Context,
  publisher: Publisher,
  request: PublishRequest,
): Promise<{ stamp: Promise<Stamp> }> {
  if (request.type === 'presence.update')
    return { stamp: Promise.resolve(await updatePresence(context, publisher, request)) };
  let settle!: (result: Stamp | RingcastError) => void;
  const stamp = promised<Stamp>((reply) => (settle = reply));
  // The topic may refuse before the caller has had a chance to listen.
  stamp.catch(() => {});
  await publisher.publish(request, settle);
  return { stamp };
}

async function begin(exchange: Exchange): Promise<{ publisher: Publisher; key: string | undefined }> {
  const identity = await exchange.identify();
  const headers = checkHeaders({
    'Idempotency-Key': exchange.header('idempotency-key'),
    'Ringcast-Producer': exchange.header('ringcast-producer'),
  });
  return {
    publisher: new Publisher(exchange.context.shard, identity, headers['Ringcast-Producer']),
    key: headers['Idempotency-Key'],
  };
}

function readMessage({ shard }: Context, bytes: Buffer, topic?: string): PublishRequest {
  const { fields } = message;
  message.readObject('A message', bytes, shard.limits.maxJsonDepth);
  return publishRequestOf(topic ?? fields.topic.text(), fields.type, fields);
}

/** An item that is refused for its form may still say which stream it was part of. */
function readItem(context: Context, publisher: Publisher, bytes: Buffer): PublishRequest | Promise<never> {
  try {
    return readMessage(context, bytes);
  } catch (thrown) {
    const { topic, type, data } = message.fields;
    if (!message.read(bytes, MAX_BATCH_DEPTH) || !topic.isString || !type.isString || !data.present)
      throw thrown;
    return publisher.refuse({ topic: topic.text()!, type: type.text()!, data: data.raw() }, thrown, true);
  }
}

function readBatch({ settings }: Context, bytes: Buffer): Buffer[] {
  batch.readObject('The body', bytes, MAX_BATCH_DEPTH);
  const items = arrayItems(batch.fields.messages, settings.maxBatchMessages + 1);
  if (items === undefined) throw new RingcastError('invalid_message', '"messages" is required, as an array');
  if (items.length <= settings.maxBatchMessages) return items;
  throw new RingcastError('message_too_large', `A batch may have ${settings.maxBatchMessages} messages`);
}

/** How an SSE client, which cannot send a frame, updates its members. */
async function updatePresence(
  { shard }: Context,
  publisher: Publisher,
  { topic, data }: PublishRequest,
): Promise<Stamp> {
  const { identity } = publisher;
  checkTopic(topic, shard.limits.maxTopicLength);
  const update = checkUpdate(parseSparse('data', data));
  await requireAccess(shard, identity, 'subscribe', topic);
  publisher.spend('presence');
  const members = await shard.mailbox.askTopic({
    ask: 'updateMembers',
    topic,
    userId: identity.id,
    clientId: undefined,
    by: ifUser(senderOf(identity)),
    update,
  });
  if (members.length === 0)
    throw new RingcastError('forbidden', 'presence.update needs a subscription that has joined the topic');
  return { epoch: newEpoch(shard.runtime.random), offset: 0, timestamp: members[0]!.last_seen };
}
