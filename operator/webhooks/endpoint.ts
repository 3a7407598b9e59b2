import http, { type IncomingMessage } from 'node:http';
import https from 'node:https';
import { signatureHeaders } from '../../auth/signature.ts';
import type { WebhookEvent } from './events.ts';

/** Under the five seconds after which many servers close an idle connection, so that no request meets that close. */
const IDLE_MS = 4000;

export interface EndpointOptions {
  readonly url: string;
  readonly secret: string;
  readonly timeoutMs: number;
}

export interface Rejection {
  /** Quotes neither the URL nor the answer, so it is safe to log. */
  readonly reason: string;
  readonly retryAfterMs: number;
}

/** The backend's URL. A redirect is not followed: it would lead to a host that nobody configured. */
export class Endpoint {
  readonly #options: EndpointOptions;
  readonly #protocol: typeof http | typeof https;
  readonly #agent: http.Agent;

  constructor(options: EndpointOptions) {
    this.#options = options;
    this.#protocol = new URL(options.url).protocol === 'https:' ? https : http;
    this.#agent = new this.#protocol.Agent({ keepAlive: true, timeout: IDLE_MS });
  }

  /** One attempt, signed with the present time. Resolves to nothing if the backend took the event. */
  post({ id, body }: WebhookEvent): Promise<Rejection | undefined> {
    const { url, secret, timeoutMs } = this.#options;
    const headers = {
      'content-type': 'application/json',
      'user-agent': 'Ringcast',
      ...signatureHeaders(secret, id, body),
    };
    return new Promise((resolve) => {
      let answer: IncomingMessage | undefined;
      let cause: string | undefined;
      let isLate = false;
      const request = this.#protocol.request(url, { method: 'POST', headers, agent: this.#agent });
      // Not `AbortSignal.timeout`, which outlives its request, and then builds an error for nothing.
      const timer = setTimeout(() => {
        isLate = true;
        request.destroy();
      }, timeoutMs).unref();
      request
        .on('response', (response) => (answer = response.resume()))
        .on('error', (error: NodeJS.ErrnoException) => (cause = error.code))
        .on('close', () => {
          clearTimeout(timer);
          if (answer) return resolve(rejectionOf(answer));
          const reason = isLate ? 'it did not answer in time' : `it could not be reached (${cause})`;
          resolve({ reason, retryAfterMs: 0 });
        })
        .end(body);
    });
  }

  close(): void {
    this.#agent.destroy();
  }
}

function rejectionOf({ statusCode = 0, headers }: IncomingMessage): Rejection | undefined {
  if (statusCode >= 200 && statusCode < 300) return undefined;
  const retryAfter = headers['retry-after'] ?? '';
  const retryAfterMs = /^\d+$/.test(retryAfter)
    ? Number(retryAfter) * 1000
    : Date.parse(retryAfter) - Date.now();
  return { reason: `it answered with status ${statusCode}`, retryAfterMs: retryAfterMs || 0 };
}
