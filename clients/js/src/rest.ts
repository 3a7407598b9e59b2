import { page } from './connection/device.ts';
import { subjectOf, type Credentials } from './credentials.ts';
import { RingcastError, errorFrom, hasExpired, isTemporary, needsNewToken, wrapError } from './error.ts';
import { WRONG_ADDRESS_MS } from './limits.ts';
import type { Frame, Untyped } from './protocol.ts';
import { backoffMs, pause, withDeadline, type Timing } from './timing.ts';
import { pathSegment, topicPath } from './topic.ts';

export interface RequestOptions {
  query?: Record<string, string | number | boolean | undefined>;
  /** Sent as JSON. */
  body?: unknown;
  headers?: Record<string, string>;
  signal?: AbortSignal;
  /** `false` for a call that must not be repeated when its answer is lost. */
  retry?: boolean;
  /** Resolves to the `Response` itself, for a body that streams. */
  raw?: boolean;
  /** What the token must cover. By default, the topic in the path. */
  topics?: string[];
}

const topicsOf = (path: string) => /^\/v1\/topics\/([\w.*-]+)/.exec(path)?.slice(1);

/** Passes on a body's text as it arrives. */
export async function readText(response: Response, onText: (text: string) => void): Promise<void> {
  // React Native's responses cannot be read in pieces.
  const reader = response.body?.getReader?.();
  if (!reader) return onText(await response.text());
  const decoder = new TextDecoder();
  for (let chunk; !(chunk = await reader.read()).done;) onText(decoder.decode(chunk.value, { stream: true }));
}

export class Rest {
  readonly url: string;
  readonly credentials: Credentials;
  readonly timing: Timing;
  /** The latest call for each topic. The next one waits for it, which keeps a publisher's order. */
  readonly latest = new Map<string, Promise<unknown>>();
  #fetch: typeof fetch;
  #strangeSince?: number;

  constructor(url: string, credentials: Credentials, timing: Timing, fetcher?: typeof fetch) {
    this.url = url;
    this.credentials = credentials;
    this.timing = timing;
    this.#fetch = (...args) => (fetcher ?? fetch)(...args);
  }

  /** One attempt. Resolves only to a successful response. */
  async open(
    path: string,
    init: RequestInit,
    query: RequestOptions['query'] = {},
    token = this.credentials.get(topicsOf(path)),
  ): Promise<Response> {
    const url = new URL(this.url + path);
    for (const [name, value] of Object.entries(query)) {
      if (value !== undefined) url.searchParams.set(name, String(value));
    }
    const headers = { ...init.headers, authorization: `Bearer ${await token}` };
    const response = await this.#exchange(url.href, { ...init, headers });
    this.credentials.proven = true;
    return response;
  }

  /** Throws why the server cannot be used. With no token it needs no preflight, so a page can read a refusal. */
  async checkHealth(signal: AbortSignal): Promise<void> {
    await (await this.#exchange(this.url + '/healthz', { signal })).text();
  }

  /**
   * Retries temporary failures and expired tokens until the timeout, and any other refusal of the token once.
   * The first attempt waits for `turn`. `read` may throw for what a successful answer holds.
   */
  request(
    method: string,
    path: string,
    { topics = topicsOf(path), ...options }: RequestOptions = {},
    turn?: Promise<unknown>,
    read = (answer: Untyped) => answer,
  ): Promise<Untyped> {
    const { credentials, timing } = this;
    const { session } = credentials;
    let heardAt = 0;
    let error: RingcastError | undefined;
    const attempts = async (signal: AbortSignal) => {
      const headers = { 'content-type': 'application/json', ...options.headers };
      const init = { method, headers, body: JSON.stringify(options.body), signal };
      // Taken now, so that a call which outlasts a sign-out is still made by the person who began it.
      let asking = credentials.get(topics);
      let user: unknown;
      await turn;
      for (let attempt = 0, renewed = false; !signal.aborted; attempt++) {
        let token: string | undefined;
        try {
          const subject = subjectOf((token = await asking));
          if ((user ??= subject) !== (subject ?? user)) throw signedOut();
          const response = await this.open(path, init, options.query, asking);
          if (options.raw) return response;
          let text = '';
          await readText(response, (piece) => ((text += piece), (heardAt = performance.now())));
          return read(response.status === 204 ? undefined : JSON.parse(text));
        } catch (cause) {
          if (signal.aborted) return;
          error = wrapError(cause);
          const refused = credentials.renewable && (needsNewToken(error) || error.code === 'forbidden');
          const canRepeat = isTemporary(error) && !error.misconfigured && (options.retry ?? true);
          if (refused && !renewed) renewed = true;
          else if (refused ? hasExpired(error) : canRepeat) {
            // A page is not told that its origin was refused, unless it asks.
            if (!credentials.proven && page.document)
              await this.checkHealth(signal).catch((why) => isTemporary(why) || Promise.reject(why));
            await pause(backoffMs(timing, attempt, error), signal);
          } else throw error;
          if (signal.aborted || (token && !refused)) continue;
          if (session !== credentials.session) throw signedOut();
          asking = refused ? credentials.replace(topics) : credentials.get(topics);
        }
      }
    };
    return withDeadline(
      timing.timeoutMs,
      options.signal,
      attempts,
      () => error,
      () => heardAt,
    );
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
    const turn = this.latest.get(topic);
    const call = this.request('POST', '/v1/messages', { body, signal, topics: [topic] }, turn, (answer) => {
      const [result] = answer.results;
      if (result.code) throw errorFrom(result);
      return result;
    });
    // A call that is aborted while it waits must not let the next one overtake those before it.
    const done: Promise<unknown> = Promise.allSettled([turn, call]).then(
      () => this.latest.get(topic) === done && this.latest.delete(topic),
    );
    this.latest.set(topic, done);
    return call;
  }

  /** Only Ringcast's own refusals can be final. Whatever a proxy or a captive portal says may pass. */
  async #exchange(url: string, init: RequestInit): Promise<Response> {
    const response = await this.#fetch(url, init).catch((cause) => {
      throw wrapError(cause, 'connection_lost', `Cannot reach ${this.url}`);
    });
    const { status } = response;
    if (response.ok && !/html/.test(response.headers.get('content-type')!)) return response;
    const body: Untyped = await response.json().catch(() => {});
    if (body?.message && /^[a-z_]+$/.test(body.code ?? '')) throw errorFrom(body);
    const error = new RingcastError(
      status === 413 ? 'message_too_large' : 'unavailable',
      `HTTP ${status} from ${this.url}, not Ringcast: check the url and any proxy`,
    );
    if (!this.credentials.proven && status < 429)
      error.misconfigured = Date.now() - (this.#strangeSince ??= Date.now()) > WRONG_ADDRESS_MS;
    throw error;
  }
}

export const signedOut = (): RingcastError => new RingcastError('closed', 'Disconnected, or signed out');
