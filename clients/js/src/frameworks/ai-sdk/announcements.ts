import type { UIMessage } from 'ai';
import type { RingcastError } from '../../error.ts';
import { idempotencyKey } from '../../idempotency.ts';
import type { HistoryPage, Message, Receipt } from '../../protocol.ts';
import type { PubSub } from '../../pubsub.ts';
import type { SubscribeOptions } from '../../subscription/subscription.ts';
import { topicPath } from '../../topic.ts';
import { TURN, type Turn } from './turn.ts';

/** A turn, or only its stream's id where the stream opened with no announcement. */
export type KnownTurn<Chat extends UIMessage> = Turn<Chat> | Pick<Turn, 'streamId'>;

export interface Announcement extends Receipt {
  /** Tells this request's announcement from that of another for the same stream. */
  claim: string;
}

/** At three bytes a character, this is within the default limit on a message. */
const MAX_MESSAGE_LENGTH = 64 * 1024;

/** Subscribes to every turn that a topic remembers, and to later ones, but to none of their tokens. */
export const TURNS: SubscribeOptions = {
  since: 0,
  presence: false,
  filter: { types: [TURN, 'stream.start', 'stream.reset'] },
};

/** Where the rules let readers publish, none of them may write into another's chat, or keep it from being saved. */
export function turnIn<Chat extends UIMessage>({ type, data, sender }: Message): KnownTurn<Chat> | undefined {
  if (sender.type === 'user') return undefined;
  return type === TURN ? data : { streamId: data.stream_id };
}

/** Tells the chat's readers of a turn. Of several requests for one stream, only the first one's is published. */
export async function announce(client: PubSub, topic: string, turn: Turn): Promise<Announcement> {
  const claim = idempotencyKey();
  const publish = async (data: Turn) => ({
    ...(await client.publish(topic, { type: TURN, data: { ...data, claim }, idempotencyKey: turn.streamId })),
    claim,
  });
  const { message, ...rest } = turn;
  if (!message) return publish(turn);
  const publishWithout = () => publish({ ...rest, after: message.id, omitted: true });
  if (JSON.stringify(message).length > MAX_MESSAGE_LENGTH) return publishWithout();
  return publish(turn).catch((error: RingcastError) =>
    error.code === 'message_too_large' ? publishWithout() : Promise.reject(error),
  );
}

/** Whether another request had announced the same stream first. */
export async function wasRepeat(client: PubSub, topic: string, own: Announcement): Promise<boolean> {
  const turns = await turnsSince(client, topic, own, true);
  return turns.some(({ id, data }) => id === own.id && data.claim !== own.claim);
}

/** Whether the chat has gone on to a later turn. Where that cannot be learnt at once, it has not. */
export async function isOvertaken(client: PubSub, topic: string, own: Announcement): Promise<boolean> {
  const latest = (await turnsSince(client, topic, own, false).catch(() => [])).at(-1);
  return latest !== undefined && latest.id !== own.id;
}

async function turnsSince(client: PubSub, topic: string, { timestamp }: Receipt, retry: boolean) {
  const query = { since: timestamp - 1, limit: 500 };
  const page = await client.request<HistoryPage>('GET', `${topicPath(topic)}/history`, { query, retry });
  return page.messages.filter((message) => message.type === TURN && turnIn(message));
}
