import { Literal } from '../../core/bytes/literal.ts';
import { viewOf } from '../../core/bytes/words.ts';
import { JsonScanner } from '../../core/json/scanner.ts';
import { fieldsOf, itemsOf, type Fields } from '../fields.ts';
import type { ChunkTemplate } from '../format.ts';
import { MAX_DELTA_CHARS } from '../limits.ts';

/** The string values that differ from chunk to chunk: the token, and OpenAI's random padding. */
const HOLE = /(?<="(?:content|obfuscation)": ?")[^"\\]*(?=")/;
const MAX_CHUNK_CHARS = 2048;
/** A server whose chunks never repeat, as with logprobs, is given up on after this many tries. */
const SPARE_TRIES = 8;
const scanner = new JsonScanner();

/**
 * Most chunks of a chat completion equal the one before but for their token. Comparing the rest
 * with that one saves decoding and parsing it, which is otherwise most of the work of a pipe.
 */
export class TokenTemplate implements ChunkTemplate {
  // A whole SSE event: before its token, after that, and after its padding if it has any.
  #head: Literal | undefined;
  #middle: Literal | undefined;
  #tail: Literal | undefined;
  #credit = SPARE_TRIES;

  get isLearned(): boolean {
    return this.#head !== undefined;
  }

  match(bytes: Buffer, start: number, bounds: number[], end = bytes.length): number {
    const view = viewOf(bytes);
    scanner.begin(bytes, start, end, 0);
    while (start < end) {
      const tokenStart = this.#head!.skip(view, start, end);
      scanner.sawEscape = false;
      const tokenEnd = closingQuote(tokenStart);
      let at = this.#middle!.skip(view, tokenEnd, end);
      if (this.#tail !== undefined) at = this.#tail.skip(view, closingQuote(at), end);
      if (at < 0 || tokenEnd - tokenStart > MAX_DELTA_CHARS) break;
      // Kept as they are spelled, these would take up to three times the room of the text.
      if (scanner.sawEscape && bytes.subarray(tokenStart, tokenEnd).includes('\\u')) break;
      if (tokenEnd > tokenStart) bounds.push(tokenStart, tokenEnd);
      this.#credit++;
      start = at;
    }
    return start;
  }

  /** Takes a chunk as the new template, if it holds a token and nothing else, and does not fit the old one. */
  learn(event: Fields, json: string): void {
    if (this.#credit === 0) return void (this.#head = undefined);
    if (json.length > MAX_CHUNK_CHARS || /[\\\r\n]/.test(json) || !loneToken(event)) return;
    const text = `data: ${json}\n\n`;
    if (this.isLearned && this.match(Buffer.from(text), 0, []) > 0) return;
    this.#credit--;
    const probe = json.split(HOLE).reduce((joined, part, index) => `${joined}\\u0000${index}${part}`);
    const parts = text.split(HOLE);
    if (parts.length <= 3 && loneToken(JSON.parse(probe) as Fields) === '\u00001')
      [this.#head, this.#middle, this.#tail] = parts.map((part) => Literal.shared(Buffer.from(part)));
  }
}

/** Of the string whose inside begins at `start`; -1 if that is, or if the string is cut short or not valid. */
function closingQuote(start: number): number {
  try {
    return start < 0 ? -1 : scanner.string(start - 1) - 1;
  } catch {
    return -1;
  }
}

function loneToken({ choices, usage, x_groq: groq }: Fields): unknown {
  const { index, delta, finish_reason: finishReason, error } = fieldsOf(itemsOf(choices)[0]);
  if (itemsOf(choices).length !== 1 || index || finishReason || error || usage || groq) return undefined;
  const { content, role: _role, ...others } = fieldsOf(delta);
  return Object.values(others).some(Boolean) ? undefined : content;
}
