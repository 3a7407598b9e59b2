/** Every error code that a client can see, with its HTTP status. Codes are stable. */
export const ERROR_STATUS = {
  invalid_json: 400,
  invalid_message: 400,
  invalid_request: 400,
  invalid_topic: 400,
  invalid_stream: 400,
  unauthenticated: 401,
  invalid_token: 401,
  token_expired: 401,
  token_revoked: 401,
  forbidden: 403,
  disconnected: 403,
  tls_required: 403,
  not_found: 404,
  method_not_allowed: 405,
  auth_timeout: 408,
  timeout: 408,
  stream_cancelled: 409,
  stream_ended: 409,
  stream_superseded: 409,
  message_too_large: 413,
  stream_too_large: 413,
  unsupported_encoding: 415,
  rate_limited: 429,
  connection_limit: 429,
  subscription_limit: 429,
  stream_limit: 429,
  share_exceeded: 429,
  slow_consumer: 429,
  internal: 500,
  agent_failed: 502,
  unavailable: 503,
} as const;

export type ErrorCode = keyof typeof ERROR_STATUS;

/** An error as plain data: what crosses a ring, and what a client receives. */
export interface Failure {
  readonly code: ErrorCode;
  readonly message: string;
  /** Present when the same request may succeed later. */
  readonly retry_after_ms?: number;
}

export class RingcastError extends Error {
  override readonly name = 'RingcastError';
  readonly code: ErrorCode;
  readonly retryAfterMs: number | undefined;

  constructor(code: ErrorCode, message: string, retryAfterMs?: number) {
    // A refusal is an answer, not a fault. Its stack would be a fifth of what turning a flood away costs.
    const { stackTraceLimit } = Error;
    Error.stackTraceLimit = 0;
    super(message);
    Error.stackTraceLimit = stackTraceLimit;
    this.code = code;
    this.retryAfterMs = retryAfterMs ?? (code === 'unavailable' ? 1000 : undefined);
  }

  static from(failure: Failure): RingcastError {
    return new RingcastError(failure.code, failure.message, failure.retry_after_ms);
  }

  toJSON(): Failure {
    const { code, message, retryAfterMs } = this;
    return retryAfterMs === undefined ? { code, message } : { code, message, retry_after_ms: retryAfterMs };
  }
}

/** Quotes a client's text for an error message, cut to a length that is safe to echo. */
export function quote(text: string): string {
  return JSON.stringify(text.length > 80 ? `${text.slice(0, 80)}…` : text);
}
