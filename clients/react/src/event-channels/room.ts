import type { Member, Message, Stream } from '@ringcast/client';

export interface ChatMessage {
  id: string;
  content: string;
  userId: string;
  userName: string;
  timestamp: string;
}

export interface AiMessage {
  id: string;
  content: string;
  provider?: string;
  timestamp: string;
}

export interface StreamingMessage {
  streamId: string;
  text: string;
  /** The text is whole, and the `ai_chat` that replaces it has not come yet. */
  done: boolean;
}

export interface Typist {
  userId: string;
  userName?: string;
}

export interface Room {
  messages: ChatMessage[];
  aiMessages: AiMessage[];
  streamingMessages: StreamingMessage[];
  typing: Typist[];
  members: Member[];
}

const MAX_ITEMS = 500;

export const EMPTY_ROOM: Room = {
  messages: [],
  aiMessages: [],
  streamingMessages: [],
  typing: [],
  members: [],
};

/** Replaces the item that has the same `key`, or adds it. */
function put<Item>(items: Item[], item: Item, key: keyof Item): Item[] {
  const known = items.find((other) => other[key] === item[key]);
  return known ? items.map((other) => (other === known ? item : other)) : [...items, item].slice(-MAX_ITEMS);
}

export function withoutTypist(room: Room, userId: string): Room {
  return { ...room, typing: room.typing.filter((typist) => typist.userId !== userId) };
}

export function applyRoomEvent(room: Room, { type, data, sender }: Message): Room {
  if (type === 'typing' && data?.userId) {
    const typist = { userId: data.userId, userName: data.userName };
    return data.isTyping
      ? { ...room, typing: put(room.typing, typist, 'userId') }
      : withoutTypist(room, data.userId);
  }
  const result = data?.result;
  if (!result) return room;
  if (type === 'chat')
    return { ...withoutTypist(room, result.userId), messages: put(room.messages, result, 'id') };
  // Only a service answers. A user who may publish here could otherwise add to an answer, or end it.
  if (sender.type === 'user') return room;
  const streaming = room.streamingMessages;
  const own = streaming.find(({ streamId }) => streamId === (result.streamId ?? result.id));
  if (type === 'ai_chat_chunk') {
    const next = {
      streamId: result.streamId,
      text: (own?.text ?? '') + (result.text ?? ''),
      done: !!result.done,
    };
    return { ...room, streamingMessages: put(streaming, next, 'streamId') };
  }
  if (type !== 'ai_chat') return room;
  // A worker need not give the message its stream's id.
  const replaced =
    own ?? streaming.find(({ text }) => text === result.content) ?? streaming.find(({ done }) => done);
  const streamingMessages = streaming.filter((each) => each !== replaced);
  return { ...room, streamingMessages, aiMessages: put(room.aiMessages, result, 'id') };
}

/** `timestampMs` is that of the stream's latest message. */
export function applyRoomStream(room: Room, { id, status, text }: Stream, timestampMs: number): Room {
  if (status === 'streaming' && text) {
    return {
      ...room,
      streamingMessages: put(room.streamingMessages, { streamId: id, text, done: false }, 'streamId'),
    };
  }
  const streamingMessages = room.streamingMessages.filter(({ streamId }) => streamId !== id);
  const reply = { id, content: text, timestamp: new Date(timestampMs).toISOString() };
  const aiMessages = status === 'completed' && text ? put(room.aiMessages, reply, 'id') : room.aiMessages;
  return { ...room, streamingMessages, aiMessages };
}
