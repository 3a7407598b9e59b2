/** A payload that the caller has not typed. It reads like the result of `JSON.parse`. */
// eslint-disable-next-line @typescript-eslint/no-explicit-any
export type Untyped = any;

export interface Position {
  epoch: string;
  offset: number;
  /** Opaque. It belongs to the position wherever the server sent it. */
  partial?: unknown;
}

export interface Message<Data = Untyped> extends Partial<Position> {
  id: string;
  topic: string;
  type: string;
  data: Data;
  sender: { type: string; id: string };
  timestamp: number;
  ttl?: number;
}

export interface OutgoingMessage {
  type?: string;
  data: unknown;
  /** Seconds to keep the message in history. */
  ttl?: number;
  /** Deliver to current subscribers and keep nothing. */
  transient?: boolean;
  /** Generated when absent. Give your own to make a repeat from another process land once too. */
  idempotencyKey?: string;
}

export interface Receipt extends Partial<Position> {
  id: string;
  timestamp: number;
}

export interface Member {
  client_id: string;
  user_id: string;
  name: string;
  avatar_url?: string;
  status: string;
  metadata?: Record<string, Untyped>;
  joined_at: number;
  last_seen: number;
}

export interface Presence {
  /** Empty where the topic is so crowded that the server only counts. */
  members: Member[];
  count: number;
}

export interface PresenceUpdate {
  status?: string;
  metadata?: Record<string, unknown>;
  [field: string]: unknown;
}

export interface Filter {
  types?: string[];
  /** Fields of `data`, or dotted paths into it, and the values they must have. */
  data?: Record<string, string | number | boolean | null>;
}

export interface HistoryPage<Data = Untyped> {
  messages: Message<Data>[];
  has_more: boolean;
  gap: boolean;
}

export type StreamStatus = 'streaming' | 'completed' | 'failed' | 'cancelled';

export interface StreamOutcome {
  stream_id: string;
  status: StreamStatus;
}

export interface Usage {
  input_tokens?: number;
  output_tokens?: number;
  total_tokens?: number;
  [providerField: string]: unknown;
}

/** One WebSocket frame, in either direction. SSE events are put in this shape too. */
export interface Frame {
  type: string;
  [field: string]: Untyped;
}
