import { eachInTurns } from '../../../actors/in-turns.ts';
import { requireAccess } from '../../../actors/readable-topics.ts';
import type { Identity } from '../../../core/access/identity.ts';
import { pick } from '../../../core/json/members.ts';
import { replayBytesFor } from '../../../core/limits/limits.ts';
import { messageId } from '../../../core/message-id.ts';
import type { Message } from '../../../core/message.ts';
import { checkTopic } from '../../../core/topic.ts';
import { readJsonObject } from '../../http/body.ts';
import type { Exchange } from '../../http/exchange.ts';
import type { Route } from '../../http/route.ts';
import { markerOf, readerOf } from '../../rest/markers.ts';
import { validator } from '../../schema/compile.ts';
import { LABEL, object, STRING } from '../../schema/shapes.ts';
import { fieldsOf } from '../fields.ts';
import { spaceTopic } from './ids.ts';

const PATH = '/api/spaces/:space/read';
const MESSAGE_TYPE = 'smartSpace.message';
const checkRead = validator<{ lastMessageId: string | number; entityId?: string }>(
  object({ lastMessageId: { ...LABEL, type: ['string', 'number'] }, entityId: STRING }, ['lastMessageId']),
);

interface Found {
  readonly id: string;
  readonly ownId: string | number;
}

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
  const isRead = (message: Message): boolean =>
    messageId(message) === readId || String(ownIdOf(message)) === readId;
  const read = readId === undefined ? undefined : await findNewest(exchange, topic, isRead);
  const marker = await markerOf(shard, topic, { reader, types: [MESSAGE_TYPE], by: exchange.user }, read?.id);
  const markedId = marker.message_id ?? '';
  const isMarked = (message: Message): boolean => messageId(message) <= markedId;
  const last =
    markedId === '' ? undefined : read?.id === markedId ? read : await findNewest(exchange, topic, isMarked);
  const state = {
    entityId: reader,
    lastMessageId: last?.ownId ?? null,
    unreadCount: marker.unread,
    gap: marker.gap,
  };
  exchange.reply(200, JSON.stringify(readId === undefined ? state : { ...state, found: read !== undefined }));
}

/** Goes back through the history a replay at a time, and keeps nothing of it but the ids of what it finds. */
function findNewest(
  { context: { shard }, tenant, user, request: { socket } }: Exchange,
  topic: string,
  matches: (message: Message) => boolean,
): Promise<Found | undefined> {
  const maxBytes = replayBytesFor(shard.limits, tenant);
  return shard.turns.replaying(tenant, async () => {
    let found: Found | undefined;
    for (let beforeId: string | undefined; !socket.destroyed;) {
      const request = { start: { kind: 'since', timestamp: 0 }, merge: 'fully', maxBytes, beforeId } as const;
      const { messages, hasMore } = await shard.mailbox.askTopic({ ask: 'read', topic, request, by: user });
      await eachInTurns(shard, tenant, messages.toReversed(), (message) => {
        if (found === undefined && message.type === MESSAGE_TYPE && matches(message))
          found = { id: messageId(message), ownId: ownIdOf(message) };
      });
      if (found !== undefined || !hasMore || messages[0] === undefined) break;
      beforeId = messageId(messages[0]);
    }
    return found;
  });
}

function ownIdOf(message: Message): string | number {
  const fields = fieldsOf(message, 'messageId', 'id', 'data');
  const record = pick(fields.data, 'messageId', 'id');
  const ids = [fields.messageId, record.messageId, record.id, fields.id];
  return ids.find((id) => typeof id === 'string' || typeof id === 'number') ?? messageId(message);
}
