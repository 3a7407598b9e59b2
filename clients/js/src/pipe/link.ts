import type { WebSocketClass } from '../connection/websocket-link.ts';
import {
  canWaitOut,
  connectionLost,
  errorFrom,
  hasExpired,
  needsNewToken,
  RingcastError,
  wrapError,
} from '../error.ts';
import type { Untyped } from '../protocol.ts';
import type { Rest } from '../rest.ts';
import { backoffMs, pause, withDeadline } from '../timing.ts';
import type { Attempt } from './attempt.ts';
import { PipeSocket } from './socket.ts';

/** Readers are waiting, so a pipe tries again sooner than a subscriber does. */
const MAX_BACKOFF_MS = 1000;
/** How long POST is used without another try, once the server has answered by HTTP and not by WebSocket. */
const BLOCKED_MS = 60_000;

/** A client's way to the server for all its pipes: one socket at a time, to whichever host answers. */
export class PipeLink {
  #rest: Rest;
  #WebSocket: WebSocketClass;
  #socket?: PipeSocket;
  #connecting?: Promise<PipeSocket | RingcastError>;
  #failures = 0;
  #blockedUntil = 0;

  constructor(rest: Rest, WebSocket: WebSocketClass) {
    this.#rest = rest;
    this.#WebSocket = WebSocket;
  }

  /** Resolves to the server's `ended` frame, across breaks; or to nothing if the attempt has to go by POST. */
  async carry(attempt: Attempt): Promise<Untyped> {
    const { credentials, timing } = this.#rest;
    const { topic, options } = attempt;
    const { session } = credentials;
    let token: string | undefined;
    let returning = false;
    let isRenewed = false;
    let patienceMs = timing.timeoutMs;
    let brokenAt = Date.now();
    let isOpen = false;
    let resume: unknown;
    const onOpened = (frame: Untyped) => {
      resume = frame.resume;
      returning = isOpen = true;
      isRenewed = false;
      patienceMs = Math.max(timing.timeoutMs, frame.grace_ms);
    };
    for (let tries = 0, refused = false; ; tries++) {
      let error: RingcastError;
      try {
        if (!returning && Date.now() < this.#blockedUntil) return undefined;
        // A pipe stays with the person who began it.
        if (session === credentials.session)
          token = await (refused ? credentials.replace([topic]) : credentials.get([topic]));
        const socket = await this.#connect();
        options.signal?.throwIfAborted();
        if (socket instanceof RingcastError) {
          if (!returning && (!this.#socket || Date.now() < this.#blockedUntil)) return undefined;
          throw socket;
        }
        if (socket.error) throw socket.error;
        const opening = { ...attempt.fields, token, topic, attempt: attempt.id, returning, resume };
        const answer = await socket.carry(attempt, opening, onOpened);
        if (answer.type === 'ended') return answer;
        error = answer instanceof RingcastError ? answer : errorFrom(answer);
        returning ||= answer === error || error.code === 'unavailable';
      } catch (cause) {
        error = wrapError(cause);
      }
      if (isOpen) [brokenAt, tries, isOpen] = [Date.now(), 0, false];
      refused =
        credentials.renewable &&
        session === credentials.session &&
        (needsNewToken(error) || error.code === 'forbidden');
      const mayPass = refused ? !isRenewed || hasExpired(error) : this.#mayPass(error, returning);
      if (!mayPass || options.signal?.aborted || Date.now() - brokenAt > patienceMs) throw error;
      isRenewed ||= refused;
      // A try that got as far as connecting has waited there, if the last one failed.
      if ((tries > 0 && !this.#failures) || error.code === 'token_unavailable')
        await this.#backOff(tries, error);
    }
  }

  /** A limit, or a token function that fails, refuses a new stream. One that readers have seen waits. */
  #mayPass(error: RingcastError, returning: boolean): boolean {
    if (/^(rate_limited|stream_limit|token_unavailable)$/.test(error.code)) return returning;
    return canWaitOut(error) && !error.misconfigured;
  }

  /** All attempts share one try. */
  #connect(): Promise<PipeSocket | RingcastError> | PipeSocket {
    if (this.#socket && !this.#socket.error) return this.#socket;
    return (this.#connecting ??= this.#open().finally(() => (this.#connecting = undefined)));
  }

  async #open(): Promise<PipeSocket | RingcastError> {
    const rest = this.#rest;
    const url = rest.url.replace('http', 'ws') + '/v1/pipe';
    const error = connectionLost(`Cannot open a WebSocket to ${url}`);
    const trySocket = () => PipeSocket.open(this.#WebSocket, url, rest.timing.heartbeatMs);
    if (this.#failures > 0) await this.#backOff(this.#failures - 1, error);
    let socket = await trySocket();
    // The server may be up only just: it takes a second failure to show that WebSocket is blocked.
    if (!socket && (await this.#isReady())) {
      socket = await trySocket();
      if (!socket) this.#blockedUntil = Date.now() + BLOCKED_MS;
    }
    this.#failures = socket ? 0 : this.#failures + 1;
    if (!socket) return error;
    this.#blockedUntil = 0;
    return (this.#socket = socket);
  }

  #isReady(): Promise<boolean> {
    const ask = async (signal: AbortSignal) => (await this.#rest.open('/readyz', { signal })).text();
    return withDeadline(4 * MAX_BACKOFF_MS, undefined, ask).then(
      () => true,
      () => false,
    );
  }

  #backOff(tries: number, error: RingcastError): Promise<void> {
    const { timing } = this.#rest;
    const maxBackoffMs = Math.min(timing.maxBackoffMs, MAX_BACKOFF_MS);
    const delayMs = backoffMs(
      { ...timing, minBackoffMs: timing.minBackoffMs / 5, maxBackoffMs },
      tries,
      error,
    );
    return pause(delayMs);
  }
}
