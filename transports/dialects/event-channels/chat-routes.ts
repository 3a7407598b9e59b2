import { Publisher } from '../../../actors/publishing/publisher.ts';
import { requireAccess } from '../../../actors/readable-topics.ts';
import type { Identity } from '../../../core/access/identity.ts';
import { RingcastError } from '../../../core/errors.ts';
import { type Draft, draftOf, jsonBytes, senderOf } from '../../../core/message.ts';
import { checkTopic } from '../../../core/topic.ts';
import { refusalOf } from '../../context.ts';
import { readJsonObject } from '../../http/body.ts';
import type { Exchange } from '../../http/exchange.ts';
import type { Route } from '../../http/route.ts';
import { announce } from '../../runs/announce.ts';
import type { Runs } from '../../runs/runs.ts';
import { validator } from '../../schema/compile.ts';
import { BOOLEAN, object, STRING } from '../../schema/shapes.ts';
import { channelOf, isRoom, topicOf } from './channel.ts';
import { dispatchJob } from './job.ts';

const DEFAULT_ROOM = 'channel:general';
const CHANNEL = { type: ['string', 'null'] };
const checkChat = validator<{ channel?: string | null; content: string }>(
  object({ channel: CHANNEL, content: { ...STRING, minLength: 1 } }, ['content']),
);
const checkTyping = validator<{ channel?: string | null; isTyping: boolean }>(
  object({ channel: CHANNEL, isTyping: BOOLEAN }, ['isTyping']),
);

export function chatRoutes(runs: Runs): Route[] {
  return [
    { method: 'POST', path: '/api/chat/messages', handle: (exchange) => chat(exchange, runs) },
    {
      method: 'POST',
      path: '/api/chat/typing',
      async handle(exchange) {
        const identity = await exchange.identify();
        const { channel, isTyping } = checkTyping(await readJsonObject(exchange));
        const data = jsonBytes({ userId: identity.id, userName: identity.name, isTyping });
        await say(
          exchange,
          identity,
          draftOf(roomOf(channel), 'typing', data, senderOf(identity), { transient: true }),
        );
        exchange.reply(204);
      },
    },
  ];
}

async function chat(exchange: Exchange, runs: Runs): Promise<void> {
  const { context } = exchange;
  const { shard } = context;
  const identity = await exchange.identify();
  const { channel, content } = checkChat(await readJsonObject(exchange));
  const [topic, id] = [roomOf(channel), `msg_${shard.newId()}`];
  const result = {
    id,
    content,
    userId: identity.id,
    userName: identity.name,
    timestamp: new Date(shard.runtime.now()).toISOString(),
  };
  await say(exchange, identity, draftOf(topic, 'chat', jsonBytes({ result }), senderOf(identity)));
  if (!runs.hasBackend) return exchange.reply(202, JSON.stringify({ id }));
  const request = {
    id: `chat_${shard.newId()}`,
    kind: 'chat',
    topic,
    inputJson: JSON.stringify(content),
    contextJson: JSON.stringify({ channel: channelOf(topic), message_id: id }),
  } as const;
  try {
    dispatchJob(shard, await runs.open(identity, request));
    exchange.reply(202, JSON.stringify({ id, jobId: request.id }));
  } catch (thrown) {
    // The room has the message, so an error status would invite sending it twice.
    exchange.reply(202, JSON.stringify({ id, error: refusalOf(context, thrown).message }));
  }
}

/** Takes the right to start a run, and not the right to publish: that would let a user write as someone else. */
async function say({ context }: Exchange, identity: Identity, draft: Draft): Promise<void> {
  const { shard } = context;
  const { maxTopicLength, maxMessageBytes } = shard.limits;
  checkTopic(draft.topic, maxTopicLength);
  await requireAccess(shard, identity, 'run', draft.topic);
  if (draft.data.length > maxMessageBytes)
    throw new RingcastError('message_too_large', `A message may have ${maxMessageBytes} bytes`);
  new Publisher(shard, identity).spend('publish');
  await shard.mailbox.room(shard.mailbox.homeOf(draft.topic));
  shard.observer.published?.(identity, draft);
  await announce(shard, draft);
}

function roomOf(channel: string | null | undefined): string {
  const topic = topicOf(channel ?? DEFAULT_ROOM);
  if (isRoom(topic)) return topic;
  throw new RingcastError('invalid_topic', 'Chat is for rooms, which are named "channel:<id>"');
}
