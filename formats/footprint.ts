import { BodyError } from './limits.ts';

const [QUOTE, COMMA, BRACKET, BACKSLASH, BRACE] = Buffer.from('",[\\{');
/** Parsing so little needs no leave, and a provider's delta is no longer. */
const SMALL_CHARS = 4096;
/** Building so many takes some milliseconds, in a step that nothing can interrupt. */
const MAX_VALUES = 50_000;
/** So does passing on an event of this size, which is about a frame's. */
const MAX_CHARS = 1024 * 1024;
/** What the heap needs for a value, or to join a piece to a string. */
const VALUE_BYTES = 32;

/**
 * An upper bound on what a decoder holds, for a body that a user sends. Readers keep too many things to count
 * each, so all of the body counts, except the small events that were deltas and nothing else. What a reader
 * keeps of those, it says through `keep`. Each method that counts values throws past these limits.
 */
export class Footprint {
  sizeBytes = 0;
  #valueCount = 0;

  /** More of the body has come. */
  take(sizeBytes: number): void {
    this.sizeBytes += sizeBytes;
  }

  /** Call before a text is parsed. */
  admit(json: string): void {
    if (json.length > SMALL_CHARS) this.#countValues(json);
  }

  /** An event has been read. */
  settle(json: string, wasOnlyDeltas: boolean): void {
    if (json.length > SMALL_CHARS) return;
    if (wasOnlyDeltas) this.sizeBytes -= json.length;
    else this.#countValues(json);
  }

  keep(chars: number): void {
    this.sizeBytes += chars + VALUE_BYTES;
  }

  keepValue(json: string): void {
    this.keep(json.length);
    this.#countValues(json);
  }

  #countValues(json: string): void {
    if (json.length > MAX_CHARS)
      throw tooLarge(`One event of a user's pipe may have ${MAX_CHARS} characters`);
    let count = 0;
    for (let at = 0; at < json.length && count <= MAX_VALUES; at++) {
      const char = json.charCodeAt(at);
      if (char === QUOTE) at = closingQuote(json, at);
      else if (char === COMMA || char === BRACKET || char === BRACE) count++;
    }
    this.sizeBytes += count * VALUE_BYTES;
    if ((this.#valueCount += count) > MAX_VALUES)
      throw tooLarge(`A user's pipe may have ${MAX_VALUES} JSON values besides deltas`);
  }
}

function tooLarge(message: string): BodyError {
  return new BodyError('stream_too_large', message);
}

function closingQuote(json: string, opening: number): number {
  let at = opening + 1;
  for (; at < json.length && json.charCodeAt(at) !== QUOTE; at++) if (json.charCodeAt(at) === BACKSLASH) at++;
  return at;
}
