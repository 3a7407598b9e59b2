import { requireAccess } from '../../../actors/readable-topics.ts';
import type { Identity } from '../../../core/access/identity.ts';
import { isRecord } from '../../../core/access/shape.ts';
import { messageId } from '../../../core/message-id.ts';
import type { Message } from '../../../core/message.ts';
import { checkTopic } from '../../../core/topic.ts';
import { readJsonObject } from '../../http/body.ts';
import type { Exchange } from '../../http/exchange.ts';
import type { Route } from '../../http/route.ts';
import { markerOf, readerOf } from '../../rest/markers.ts';
import { validator } from '../../schema/compile.ts';
import { LABEL, object, STRING } from '../../schema/shapes.ts';
import { fieldsOf } from '../dialect-view.ts';
import { spaceTopic } from './ids.ts';

const PATH = '/api/spaces/:space/read';
const MESSAGE_TYPE = 'smartSpace.message';
const checkRead = validator<{ lastMessageId: string | number; entityId?: string }>(
  object({ lastMessageId: { ...LABEL, type: ['string', 'number'] }, entityId: STRING }, ['lastMessageId']),
);

export const readRoutes: Route[] = [
  {
    method: 'GET',
    path: PATH,
    handle: async (exchange) => answer(exchange, await exchange.identify(), exchange.query.get('entityId')),
  },
  {
    method: 'POST',
    path: PATH,
    async handle(exchange) {
      const identity = await exchange.identify();
      const { lastMessageId, entityId } = checkRead(await readJsonObject(exchange));
      await answer(exchange, identity, entityId, String(lastMessageId));
    },
  },
];

/** A front end names messages by their ids in its own database. One that has left history moves nothing. */
async function answer(
  exchange: Exchange,
  identity: Identity,
  entityId: string | null | undefined,
  readId?: string,
): Promise<void> {
  const { shard } = exchange.context;
  const topic = spaceTopic(exchange.param('space'));
  const reader = readerOf(identity, entityId);
  checkTopic(topic, shard.limits.maxTopicLength);
  await requireAccess(shard, identity, 'subscribe', topic);
  const messages = await keptMessages(exchange, topic);
  const read =
    readId === undefined
      ? undefined
      : messages.findLast((message) => [String(ownIdOf(message)), messageId(message)].includes(readId));
  const marker = await markerOf(
    shard,
    topic,
    { reader, types: [MESSAGE_TYPE], by: exchange.user },
    read && messageId(read),
  );
  const last = messages.findLast((message) => messageId(message) <= (marker.message_id ?? ''));
  const state = {
    entityId: reader,
    lastMessageId: last ? ownIdOf(last) : null,
    unreadCount: marker.unread,
    gap: marker.gap,
  };
  exchange.reply(200, JSON.stringify(readId === undefined ? state : { ...state, found: read !== undefined }));
}

async function keptMessages({ context, user }: Exchange, topic: string): Promise<Message[]> {
  const request = { start: { kind: 'since', timestamp: 0 }, merge: 'fully', maxBytes: Infinity } as const;
  const { messages } = await context.shard.mailbox.askTopic({ ask: 'read', topic, request, by: user });
  return messages.filter(({ type }) => type === MESSAGE_TYPE);
}

function ownIdOf(message: Message): string | number {
  const fields = fieldsOf(message);
  const record = isRecord(fields.data) ? fields.data : {};
  const ids = [fields.messageId, record.messageId, record.id, fields.id];
  return ids.find((id) => typeof id === 'string' || typeof id === 'number') ?? messageId(message);
}
