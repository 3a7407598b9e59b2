type AccessCode = 'unauthenticated' | 'forbidden' | 'disconnected' | 'tls_required' | 'auth_timeout';
type TokenCode = 'invalid_token' | 'token_expired' | 'token_revoked';
type InputCode = `invalid_${'json' | 'message' | 'request' | 'topic' | 'stream'}` | 'unsupported_encoding';
type LimitCode =
  | `${'connection' | 'subscription' | 'stream'}_limit`
  | `${'message' | 'stream'}_too_large`
  | 'rate_limited'
  | 'share_exceeded'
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
  /** @internal It points to a mistake in setting up, which no caller should wait out. */
  declare misconfigured?: boolean;

  constructor(code: ErrorCode, message: string, retryAfterMs?: number) {
    super(message);
    this.code = code;
    this.retryAfterMs = retryAfterMs;
  }
}

/** A frame that the SDK made itself carries its `error` whole. */
export function errorFrom(body: object): RingcastError {
  const { error, code, message, retry_after_ms } = body as {
    error?: unknown;
    code: ErrorCode;
    message: string;
    retry_after_ms?: number;
  };
  return error instanceof RingcastError ? error : new RingcastError(code, message, retry_after_ms);
}

/** Wraps what a network call or a callback threw. */
export function wrapError(cause: unknown, code: ErrorCode = 'connection_lost', context = ''): RingcastError {
  if (cause instanceof RingcastError && !context) return cause;
  // Node hides the reason that a fetch failed in its cause, whose message is empty if several addresses failed.
  const inner = ((cause as Error | undefined)?.cause ?? cause) as { message?: string; code?: string };
  const why = inner?.message || inner?.code || String(inner);
  return Object.assign(new RingcastError(code, context ? `${context}: ${why}` : why), { cause });
}

export const connectionLost = (message: string): RingcastError =>
  new RingcastError('connection_lost', message);

export const wentSilent = (): RingcastError => connectionLost('The server went silent');

export const needsNewToken = ({ code }: RingcastError): boolean =>
  /^(invalid_token|token_expired|token_revoked|unauthenticated)$/.test(code);

/** A token that has expired before it is presented is refused as `invalid_token`, and the message says why. */
export const hasExpired = (error: RingcastError): boolean =>
  needsNewToken(error) && /expired/.test(error.message);

/** Whether the same call can succeed later with no change by the caller. */
export const isTemporary = ({ code }: RingcastError): boolean =>
  /^(connection_.*|.*unavailable|.*timeout|slow_consumer|internal)$/.test(code);

/** As `isTemporary`, for what the client does of its own accord, and so can pace. */
export const canWaitOut = (error: RingcastError): boolean => isTemporary(error) || !!error.retryAfterMs;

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
