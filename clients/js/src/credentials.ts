import { wrapError } from './error.ts';

/** A token or API key, or a function that fetches a fresh one each time it is called. */
export type Token = string | (() => string | Promise<string>);

/** Holds the current token, so that concurrent calls share one fetch of it. */
export class Credentials {
  #source: Token;
  #current?: Promise<string>;

  constructor(source: Token) {
    this.#source = source;
  }

  get(): Promise<string> {
    return (this.#current ??= this.#fetch().catch((error) => {
      this.#current = undefined;
      throw wrapError(error, 'token_unavailable');
    }));
  }

  /** Forgets the token, and says whether a different one can be had. */
  expire(): boolean {
    this.#current = undefined;
    return typeof this.#source === 'function';
  }

  async #fetch(): Promise<string> {
    const token = typeof this.#source === 'function' ? await this.#source() : this.#source;
    return token.trim().replace(/^Bearer +/i, '');
  }
}
