'use client';

export { RingcastProvider, useRingcast, type RingcastProviderProps } from './provider.ts';
export { useConnectionState } from './use-connection-state.ts';
export { usePresence, type PresenceResult } from './use-presence.ts';
export { useStream, useStreams, type StreamResult, type StreamsResult } from './use-stream.ts';
export { useSubscription, type SubscriptionResult } from './use-subscription.ts';
export type { WatchOptions, WatchStatus } from './use-watch.ts';
export { useChatRoom, type ChatRoomOptions, type ChatRoomResult } from './event-channels/use-chat-room.ts';
export { useJob, type JobOptions, type JobResult } from './event-channels/use-job.ts';
export type { Job } from './event-channels/job.ts';
export type { AiMessage, ChatMessage, StreamingMessage, Typist } from './event-channels/room.ts';
