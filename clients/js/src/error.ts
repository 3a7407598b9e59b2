type AccessCode = 'unauthenticated' | 'forbidden' | 'disconnected' | 'tls_required' | 'auth_timeout';
type TokenCode = 'invalid_token' | 'token_expired' | 'token_revoked';
type InputCode = `invalid_${'json' | 'message' | 'request' | 'topic' | 'stream'}` | 'unsupported_encoding';
type LimitCode =
  | `${'connection' | 'subscription' | 'stream'}_limit`
  | `${'message' | 'stream'}_too_large`
  | 'rate_limited'
  | 'slow_consumer';
type StreamCode = `stream_${'cancelled' | 'ended' | 'superseded'}`;
type ServerCode =
  'not_found' | 'method_not_allowed' | 'timeout' | 'internal' | 'agent_failed' | 'unavailable';
/** Raised by the SDK itself. */
type LocalCode = 'connection_lost' | 'token_unavailable' | 'closed' | 'queue_full';

export type ErrorCode = AccessCode | TokenCode | InputCode | LimitCode | StreamCode | ServerCode | LocalCode;

export class RingcastError extends Error {
  override name = 'RingcastError';
  code: ErrorCode;
  /** How long the server asked the client to wait. */
  retryAfterMs?: number;

  constructor(code: ErrorCode, message: string, retryAfterMs?: number) {
    super(message);
    this.code = code;
    this.retryAfterMs = retryAfterMs;
  }
}

export function errorFrom(body: object): RingcastError {
  const { code, message, retry_after_ms } = body as {
    code: ErrorCode;
    message: string;
    retry_after_ms?: number;
  };
  return new RingcastError(code, message, retry_after_ms);
}

/** Wraps what a network call or a callback threw. */
export function wrapError(cause: unknown, code: ErrorCode = 'connection_lost'): RingcastError {
  if (cause instanceof RingcastError) return cause;
  return Object.assign(new RingcastError(code, String((cause as Error | undefined)?.cause ?? cause)), {
    cause,
  });
}

export const needsNewToken = ({ code }: RingcastError): boolean =>
  /^(invalid_token|token_expired|token_revoked|unauthenticated)$/.test(code);

/** Whether the same call can succeed later with no change by the caller. */
export const isTemporary = ({ code }: RingcastError): boolean =>
  /^(connection_.*|.*unavailable|.*timeout|slow_consumer|internal)$/.test(code);

/** Runs a user's callback so that its fault is reported but costs no other listener its message. */
export function notify<Args extends unknown[]>(
  listener: ((...args: Args) => void) | undefined,
  ...args: Args
): void {
  try {
    listener?.(...args);
  } catch (error) {
    ((globalThis as { reportError?(error: unknown): void }).reportError ?? console.error)(error);
  }
}
