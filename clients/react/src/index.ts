'use client';

export { RingcastProvider, useRingcast, type RingcastProviderProps } from './provider.ts';
export { useConnectionState } from './use-connection-state.ts';
export { usePresence, type PresenceResult } from './use-presence.ts';
export { useStream, useStreams, type StreamResult, type StreamsResult } from './use-stream.ts';
export { useSubscription, type SubscriptionResult } from './use-subscription.ts';
export type { WatchOptions, WatchStatus } from './use-watch.ts';
