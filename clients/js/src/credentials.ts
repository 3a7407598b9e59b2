import { RingcastError, wrapError } from './error.ts';
import { MAX_RECENT_TOPICS } from './limits.ts';
import { withDeadline } from './timing.ts';

export interface TokenRequest {
  /** The topics and wildcards that the client subscribes to, and those of its latest calls. */
  topics: string[];
  /** The server refused the last token, or one of these topics, so a cached token will not do. */
  refused: boolean;
}

type Fetched = string | null | undefined;

/** A token or API key, or a function that fetches one. It returns nothing while nobody is signed in. */
export type Token = string | ((request: TokenRequest) => Fetched | Promise<Fetched>);

/** Whose JWT this is. Only the server can tell whether that is true. */
export function subjectOf(token: string): unknown {
  try {
    return JSON.parse(atob(token.split('.')[1]!.replaceAll('-', '+').replaceAll('_', '/'))).sub;
  } catch {
    return undefined;
  }
}

/** Holds the current token, so that concurrent calls share one fetch of it. */
export class Credentials {
  /** Counts sign-outs. What began before one must not go on with a token from after it. */
  session = 0;
  /** The server has accepted a token, so the address and the token function are set up right. */
  proven = false;
  /** The topics that the latest token was asked for. */
  asked: string[] = [];
  subscribed = (): string[] => [];
  readonly renewable: boolean;
  #source: Token;
  #timeoutMs: number;
  #current?: Promise<string>;
  #arrived?: Promise<string>;
  #recent: string[] = [];

  constructor(source: Token, timeoutMs: number) {
    this.#source = source;
    this.#timeoutMs = timeoutMs;
    this.renewable = typeof source === 'function';
  }

  /** `topics` are those that the caller will use the token for. */
  get(topics: string[] = [], refused = false): Promise<string> {
    const wanted = [...new Set([...topics, ...this.#recent])];
    this.#recent = wanted.slice(0, MAX_RECENT_TOPICS);
    if (this.#current) return this.#current;
    this.asked = [...new Set([...this.subscribed(), ...wanted])];
    const token = (this.#current = this.#fetch({ topics: [...this.asked], refused }));
    token.then(
      () => void (this.#current === token && (this.#arrived = token)),
      () => {
        if (this.#current === token) this.expire();
        // The function may have failed over one of these, and would again.
        this.#recent = [];
      },
    );
    return token;
  }

  /** Forgets the token, and says whether a different one can be had. */
  expire(): boolean {
    this.#current = undefined;
    return this.renewable;
  }

  /** A token to try after a refusal. Refusals that come together share one fetch. */
  replace(topics: string[] = []): Promise<string> {
    if (this.#current === this.#arrived || topics.some((topic) => !this.asked.includes(topic))) this.expire();
    return this.get(topics, true);
  }

  /** Forgets all that belongs to the person who was signed in. */
  reset(): void {
    this.expire();
    this.session++;
    this.#recent = [];
  }

  async #fetch(request: TokenRequest): Promise<string> {
    const source = this.#source;
    const ask = async () => (typeof source === 'function' ? source(request) : source);
    const given = await withDeadline(this.#timeoutMs, undefined, ask).catch((cause) => {
      throw wrapError(cause, 'token_unavailable', 'The token function failed');
    });
    const token = typeof given === 'string' && given.trim().replace(/^Bearer +/i, '');
    if (token && !(this.renewable && /^[<{"]/.test(token))) return token;
    // The value stays out of the message, since it may hold a token.
    const what = token ? 'HTML or JSON' : given ? typeof given : 'nothing';
    const error = new RingcastError(
      'token_unavailable',
      `The token function must return a string: got ${what}`,
    );
    error.misconfigured = !!given && !this.proven;
    throw error;
  }
}
