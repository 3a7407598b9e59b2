'use client';

import { useChat, type UIMessage, type UseChatHelpers, type UseChatOptions } from '@ai-sdk/react';
import {
  RingcastChatTransport,
  type ChatTransportOptions,
  type FollowOptions,
} from '@ringcast/client/ai-sdk';
import { useCallback, useEffect, useMemo, useState } from 'react';
import { useRingcast } from './provider.ts';
import { useLatest } from './use-latest.ts';

type OwnChatOptions<Message extends UIMessage> = Exclude<UseChatOptions<Message>, { chat: unknown }>;

export type RingcastChatOptions<Message extends UIMessage = UIMessage> = ChatTransportOptions<Message> &
  Omit<OwnChatOptions<Message>, 'transport' | 'resume'> &
  Pick<FollowOptions<Message>, 'loadMessages'>;

/** The AI SDK's `useChat`, with answers that come through Ringcast: resumed, shared by all tabs, and stoppable. */
export function useRingcastChat<Message extends UIMessage = UIMessage>(
  options: RingcastChatOptions<Message> = {},
): UseChatHelpers<Message> {
  const client = useRingcast();
  const latest = useLatest(options);
  const transport = useMemo(() => new RingcastChatTransport(client, () => latest.current), [client]);
  const chat = useChat<Message>({ ...options, transport, resume: false });
  const { id, sendMessage } = chat;
  const [trouble, setTrouble] = useState<Error>();
  const canLoad = options.loadMessages !== undefined;

  useEffect(() => {
    const loadMessages = canLoad ? () => latest.current.loadMessages!() : undefined;
    const unfollow = transport.follow(chat, { loadMessages, onTrouble: setTrouble });
    return () => {
      unfollow();
      setTrouble(undefined);
    };
    // `sendMessage` changes when `useChat` makes a new chat, and only then.
  }, [transport, sendMessage, canLoad]);

  const stop = useCallback(() => transport.stop(id).catch(setTrouble), [transport, id]);
  const clearError = useCallback(() => (setTrouble(undefined), chat.clearError()), [chat.clearError]);
  return { ...chat, stop, clearError, error: chat.error ?? trouble };
}
