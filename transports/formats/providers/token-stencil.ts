import { fieldsOf, itemsOf, type Fields } from '../format.ts';

/** The inside of a JSON string that has no escapes. */
const PLAIN_RUN = /[ !#-[\]-\uffff]*/y;
/** The string values that differ from chunk to chunk: the token, and OpenAI's random padding. */
const HOLE = /(?<="(?:content|obfuscation)": ?")[^"\\]*(?=")/;
const MAX_CHUNK_CHARS = 2048;
/** A server whose chunks never repeat, as with logprobs, is given up on after this many tries. */
const SPARE_TRIES = 8;

/**
 * Most chunks of a chat completion equal the one before but for their token. Comparing the rest
 * with that one saves parsing it, which is otherwise most of the work of decoding.
 */
export class TokenStencil {
  /** A chunk's text around its holes, of which the first is the token. */
  #parts: string[] | undefined;
  #credit = SPARE_TRIES;

  /** The chunk's token, if it says nothing else. */
  match(json: string): string | undefined {
    const parts = this.#parts;
    if (parts === undefined) return undefined;
    let token: string | undefined;
    let at = 0;
    for (let index = 0; index < parts.length - 1; index++) {
      // Comparing a slice is a memcmp, while startsWith goes a character at a time.
      if (json.slice(at, (at += parts[index]!.length)) !== parts[index]) return undefined;
      PLAIN_RUN.lastIndex = at;
      PLAIN_RUN.test(json);
      token ??= json.slice(at, PLAIN_RUN.lastIndex);
      at = PLAIN_RUN.lastIndex;
    }
    if (json.slice(at) !== parts.at(-1)) return undefined;
    this.#credit++;
    return token;
  }

  /** Takes a chunk that did not match as the new stencil, if it holds a token and nothing else. */
  learn(event: Fields, json: string): void {
    if (this.#credit === 0 || json.length > MAX_CHUNK_CHARS || json.includes('\\') || !loneToken(event))
      return;
    this.#credit--;
    // Copied, since a slice would keep the whole network chunk alive.
    const parts = Buffer.from(json).toString().split(HOLE);
    const probe = parts.reduce((text, part, index) => `${text}\\u0000${index}${part}`);
    if (loneToken(JSON.parse(probe) as Fields) === '\u00001') this.#parts = parts;
  }
}

function loneToken({ choices, usage, x_groq: groq }: Fields): unknown {
  const { index, delta, finish_reason: finishReason, error } = fieldsOf(itemsOf(choices)[0]);
  if (itemsOf(choices).length !== 1 || index || finishReason || error || usage || groq) return undefined;
  const { content, role: _role, ...others } = fieldsOf(delta);
  return Object.values(others).some(Boolean) ? undefined : content;
}
