import { topicSegment, type Message } from '@ringcast/client';
import { useCallback, useRef } from 'react';
import { useRingcast } from '../provider.ts';
import { EMPTY_ROOM, applyRoomEvent, applyRoomStream, withoutTypist, type Room } from './room.ts';
import { useWatch, type WatchStatus } from '../use-watch.ts';

export interface ChatRoomOptions {
  /** `channel:general`, or just `general`. */
  channel: string;
  /** This user, who is left out of `typing`. */
  userId?: string;
  endpoint?: string;
}

export interface ChatRoomResult extends Room, WatchStatus {
  send(content: string): Promise<{ id: string; jobId?: string }>;
  /** May be called on every keystroke. */
  setTyping(isTyping: boolean): void;
}

/** A typist who is not heard from again has stopped, whether or not they said so. */
const TYPING_LIFE_MS = 6000;

/** A room of the event-channels dialect, with the messages that its history still has. */
export function useChatRoom({
  channel,
  userId,
  endpoint = '/api/chat/messages',
}: ChatRoomOptions): ChatRoomResult {
  const client = useRingcast();
  const id = channel.replace(/^channel:/, '');
  const [room, status] = useWatch(`room.${topicSegment(id)}`, { since: 0 }, EMPTY_ROOM, (update) => {
    const expiries = new Map<string, ReturnType<typeof setTimeout>>();
    // Of the open streams. A user's gets an id that a worker's chunks cannot have too.
    const shownIds = new Map<string, string>();
    let latest: Message;
    const expireTypist = (typist: string) => {
      clearTimeout(expiries.get(typist));
      const expire = () => (expiries.delete(typist), update((earlier) => withoutTypist(earlier, typist)));
      expiries.set(typist, setTimeout(expire, TYPING_LIFE_MS));
    };
    return {
      onMessage: (message) => {
        latest = message;
        if (message.type === 'typing' && message.data?.isTyping) expireTypist(message.data.userId);
        update((earlier) => applyRoomEvent(earlier, message));
      },
      onStream: (stream) => {
        const { sender, timestamp, type } = latest;
        const isIntervention = sender.type === 'system' || type === 'stream.cancelled';
        const ownId = sender.type === 'user' ? `user:${topicSegment(sender.id)}:${stream.id}` : stream.id;
        const shownId = (isIntervention && shownIds.get(stream.id)) || ownId;
        if (stream.status === 'streaming') shownIds.set(stream.id, shownId);
        else shownIds.delete(stream.id);
        update((earlier) => applyRoomStream(earlier, { ...stream, id: shownId }, timestamp));
      },
      onPresence: (members) => update((earlier) => ({ ...earlier, members })),
      onEnd: () => expiries.forEach((timer) => clearTimeout(timer)),
    };
  });

  const announced = useRef({ id, at: 0 });
  const send = useCallback(
    (content: string) => {
      announced.current.at = 0;
      return client.request('POST', endpoint, { body: { channel: `channel:${id}`, content }, retry: false });
    },
    [client, endpoint, id],
  );
  const setTyping = useCallback(
    (isTyping: boolean) => {
      const lastAt = announced.current.id === id ? announced.current.at : 0;
      if (isTyping ? Date.now() - lastAt < TYPING_LIFE_MS / 2 : lastAt === 0) return;
      announced.current = { id, at: isTyping ? Date.now() : 0 };
      const body = { channel: `channel:${id}`, isTyping };
      // A lost hint is replaced by the next one, or expires.
      client.request('POST', '/api/chat/typing', { body, retry: false }).catch(() => {});
    },
    [client, id],
  );
  return {
    ...room,
    typing: room.typing.filter((typist) => typist.userId !== userId),
    ...status,
    send,
    setTyping,
  };
}
