export { RingcastChatTransport, type ChatTransportOptions } from './transport.ts';
export type { FollowedChat, FollowOptions } from './follower.ts';
export { streamChat, type StreamChatOptions } from './stream-chat.ts';
export type { ChatRequest, Turn } from './turn.ts';
