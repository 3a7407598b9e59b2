import { RingcastError } from './error.ts';

export interface Timing {
  /** How long a call waits for its answer, across reconnects. Default 30,000. */
  timeoutMs: number;
  /** A link that is silent for two of these is dead. Default 15,000; over SSE, no less than the server's keepalive. */
  heartbeatMs: number;
  /** The first retry comes within this time, which then doubles. Default 500. */
  minBackoffMs: number;
  /** Default 15,000. */
  maxBackoffMs: number;
}

export function backoffMs(timing: Timing, attempt: number, error: RingcastError): number {
  const ceilingMs = Math.min(timing.maxBackoffMs, timing.minBackoffMs * 2 ** attempt);
  return (error.retryAfterMs ?? 0) + ceilingMs * (0.2 + 0.8 * Math.random());
}

/** Calls `listener` on abort, at once if that has happened. Returns the way to stop listening. */
export function onAbort(signal: AbortSignal | undefined, listener: () => void): () => void {
  if (signal?.aborted) listener();
  signal?.addEventListener('abort', listener);
  return () => signal?.removeEventListener('abort', listener);
}

/** Resolves after the time, or early on abort. */
export function pause(delayMs: number, signal?: AbortSignal): Promise<void> {
  return new Promise((resolve) => {
    const timer = setTimeout(() => (release(), resolve()), delayMs);
    const release = onAbort(signal, () => (clearTimeout(timer), resolve()));
  });
}

/**
 * Runs `work` with a signal that aborts when the time is up or `outer` aborts, and rejects at that moment. The
 * time runs from `excusedAt`: the latest `performance.now()` at which there was a good reason for the wait.
 */
export function withDeadline<Result>(
  timeoutMs: number,
  outer: AbortSignal | undefined,
  work: (signal: AbortSignal) => Promise<Result>,
  lastError?: () => Error | undefined,
  excusedAt = () => 0,
): Promise<Result> {
  if (outer?.aborted) return Promise.reject(outer.reason);
  const stop = new AbortController();
  const expire = () => {
    const leftMs = excusedAt() + timeoutMs - performance.now();
    const why = lastError?.()?.message;
    if (leftMs > 1) timer = setTimeout(expire, leftMs);
    else stop.abort(new RingcastError('timeout', `No answer in ${timeoutMs} ms${why ? ': ' + why : ''}`));
  };
  let timer = setTimeout(expire, timeoutMs);
  const release = onAbort(outer, () => stop.abort(outer!.reason));
  return new Promise<Result>((resolve, reject) => {
    onAbort(stop.signal, () => reject(stop.signal.reason));
    work(stop.signal).then(resolve, reject);
  }).finally(() => (clearTimeout(timer), release()));
}
