import type { PubSub } from '../pubsub.ts';
import { topicPath } from '../topic.ts';

export interface Marker {
  topic: string;
  reader: string;
  message_id: string | null;
  unread: number;
  /** Unread messages have left history, so `unread` is a lower bound. */
  gap: boolean;
}

export interface MarkerOptions {
  /** Count only messages of these types. */
  types?: string[];
  /** For services: the user or agent to act for. */
  reader?: string;
  signal?: AbortSignal;
}

/** Moves the reader's marker forward to `messageId`, or to the newest message. */
export async function markRead(
  client: PubSub,
  topic: string,
  { messageId, types, reader, signal }: MarkerOptions & { messageId?: string } = {},
): Promise<Marker> {
  const query = { types: types?.join(), reader };
  return client.request('PUT', `${topicPath(topic)}/marker`, {
    query,
    body: { message_id: messageId },
    signal,
  });
}

/** The markers and unread counts of these topics or wildcards. */
export async function readMarkers(
  client: PubSub,
  topics: string[],
  { types, reader, signal }: MarkerOptions = {},
): Promise<Marker[]> {
  const query = { topics: topics.join(), types: types?.join(), reader };
  return (await client.request('GET', '/v1/markers', { query, signal })).markers;
}
