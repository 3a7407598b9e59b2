import type { Credentials } from './credentials.ts';
import { RingcastError, errorFrom, isTemporary, needsNewToken, wrapError } from './error.ts';
import type { Frame, Untyped } from './protocol.ts';
import { backoffMs, pause, withDeadline, type Timing } from './timing.ts';
import { pathSegment, topicPath } from './topic.ts';

export interface RequestOptions {
  query?: Record<string, string | number | undefined>;
  /** Sent as JSON. */
  body?: unknown;
  headers?: Record<string, string>;
  signal?: AbortSignal;
  /** `false` for a call that must not be repeated when its answer is lost. */
  retry?: boolean;
}

export class Rest {
  readonly url: string;
  readonly credentials: Credentials;
  readonly timing: Timing;
  /** For a timeout to name as its cause. */
  lastError?: RingcastError;
  #fetch: typeof fetch;
  /** The latest call for each topic. The next one waits for it, which keeps a publisher's order. */
  #latest = new Map<string, Promise<unknown>>();

  constructor(url: string, credentials: Credentials, timing: Timing, fetcher?: typeof fetch) {
    this.url = url;
    this.credentials = credentials;
    this.timing = timing;
    this.#fetch = (...args) => (fetcher ?? fetch)(...args);
  }

  /** One attempt. Resolves only to a successful response. */
  async open(path: string, init: RequestInit, query: RequestOptions['query'] = {}): Promise<Response> {
    const url = new URL(this.url + path);
    for (const [name, value] of Object.entries(query)) {
      if (value !== undefined) url.searchParams.set(name, String(value));
    }
    const headers = { ...init.headers, authorization: `Bearer ${await this.credentials.get()}` };
    const response = await this.#fetch(url.href, { ...init, headers }).catch((error) => {
      throw wrapError(error);
    });
    if (response.ok) return response;
    const body: Untyped = await response.json().catch(() => undefined);
    if (body?.code) throw errorFrom(body);
    const { status } = response;
    throw new RingcastError(
      status < 500 ? 'invalid_request' : 'unavailable',
      `HTTP ${status} from ${this.url}`,
    );
  }

  /** Retries temporary failures until the timeout, and a refused token once. */
  request(method: string, path: string, options: RequestOptions = {}): Promise<Untyped> {
    const attempts = async (signal: AbortSignal) => {
      const headers = { 'content-type': 'application/json', ...options.headers };
      const init = { method, headers, body: JSON.stringify(options.body), signal };
      for (let attempt = 0, renewed = false; !signal.aborted; attempt++) {
        try {
          const response = await this.open(path, init, options.query);
          this.lastError = undefined;
          return response.status === 204 ? undefined : await response.json();
        } catch (cause) {
          if (signal.aborted) return;
          const error = (this.lastError = wrapError(cause));
          if (needsNewToken(error) && !renewed && this.credentials.expire()) renewed = true;
          else if (!isTemporary(error) || options.retry === false) throw error;
          else await pause(backoffMs(this.timing, attempt, error), signal);
        }
      }
    };
    return withDeadline(this.timing.timeoutMs, options.signal, attempts, () => this.lastError);
  }

  /** Does over REST what a `publish` or `cancel` frame does. */
  send(frame: Frame, signal?: AbortSignal): Promise<Untyped> {
    const { topic, message_type: type, data, ttl, transient, reason } = frame;
    const path = topicPath(topic);
    if (frame.type === 'cancel') {
      return this.request('DELETE', `${path}/streams/${pathSegment(frame.stream_id)}`, {
        query: { reason },
        signal,
      });
    }
    // The batch route carries the key in the body, where any characters are safe.
    const body = {
      messages: [{ topic, type, data, ttl, transient, idempotency_key: frame.idempotency_key }],
    };
    const publish = async () => {
      const [result] = (await this.request('POST', '/v1/messages', { body, signal })).results;
      if (result.code) throw errorFrom(result);
      return result;
    };
    const call = (this.#latest.get(topic) ?? Promise.resolve()).then(publish, publish);
    this.#latest.set(topic, call);
    return call.finally(() => this.#latest.get(topic) === call && this.#latest.delete(topic));
  }
}
