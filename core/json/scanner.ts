import { RingcastError } from '../errors.ts';

export const QUOTE = 0x22;
export const COMMA = 0x2c;
export const COLON = 0x3a;
export const OPEN_ARRAY = 0x5b;
export const BACKSLASH = 0x5c;
export const CLOSE_ARRAY = 0x5d;
export const OPEN_OBJECT = 0x7b;
export const CLOSE_OBJECT = 0x7d;
/** For JSON that has been validated already. */
export const ANY_DEPTH = 10_000;
const MINUS = 0x2d;
const ZERO = 0x30;

/** 1 for the bytes that need no attention inside a string. */
const PLAIN = new Uint8Array(256).fill(1, 0x20, 0x80);
PLAIN[QUOTE] = PLAIN[BACKSLASH] = 0;
const SHORT_ESCAPES = new Set(Buffer.from('"\\/bfnrt'));

/**
 * Validates JSON on its bytes and builds no values, so that `data` can travel as it was sent.
 * Each method takes the index at which a token starts and returns the index after it.
 */
export class JsonScanner {
  bytes: Buffer = Buffer.alloc(0);
  end = 0;
  /** Set when a string holds an escape. The caller clears it. */
  sawEscape = false;
  /** Set when there is a line break between tokens. The caller clears it. */
  sawLineBreak = false;
  /** The objects and arrays that it has passed since `begin`. */
  containerCount = 0;
  /** Their members and items. */
  itemCount = 0;
  #start = 0;
  #maxDepth = 0;

  begin(bytes: Buffer, start: number, end: number, maxDepth: number): void {
    this.#start = start;
    // Storing a young buffer in this old object costs a write barrier, and most calls are for the same one.
    if (this.bytes !== bytes) this.bytes = bytes;
    this.end = end;
    this.#maxDepth = maxDepth;
    this.containerCount = this.itemCount = 0;
  }

  /** The byte at `index`, or -1 past the end. */
  peek(index: number): number {
    return index < this.end ? this.bytes[index]! : -1;
  }

  space(index: number): number {
    for (; index < this.end; index++) {
      const byte = this.bytes[index]!;
      if (byte > 0x20) break;
      if (byte === 0x0a || byte === 0x0d) this.sawLineBreak = true;
      else if (byte !== 0x20 && byte !== 0x09) break;
    }
    return index;
  }

  /** `depth` counts the arrays and objects around this value. */
  value(index: number, depth: number): number {
    switch (this.peek(index)) {
      case QUOTE:
        return this.string(index);
      case OPEN_OBJECT:
        return this.#container(index, depth + 1, CLOSE_OBJECT);
      case OPEN_ARRAY:
        return this.#container(index, depth + 1, CLOSE_ARRAY);
      case 0x74:
        return this.#word(index, 'true');
      case 0x66:
        return this.#word(index, 'false');
      case 0x6e:
        return this.#word(index, 'null');
      default:
        return this.#number(index);
    }
  }

  string(index: number): number {
    if (this.peek(index) !== QUOTE) this.fail(index, 'a string');
    const { bytes, end } = this;
    index++;
    for (;;) {
      while (index < end && PLAIN[bytes[index]!] === 1) index++;
      const byte = this.peek(index);
      if (byte === QUOTE) return index + 1;
      if (byte === BACKSLASH) index = this.#escape(index + 1);
      else if (byte >= 0x80) index = this.#nonAscii(index);
      else this.fail(index, 'a closing quote, or an escape for this character');
    }
  }

  /** Passes a colon and the space around it. */
  colon(index: number): number {
    index = this.space(index);
    if (this.peek(index) !== COLON) this.fail(index, '":"');
    return this.space(index + 1);
  }

  /** Passes a comma and the space after it. */
  comma(index: number, closer: number): number {
    if (this.peek(index) !== COMMA) this.fail(index, `"," or "${String.fromCharCode(closer)}"`);
    return this.space(index + 1);
  }

  /** Throws unless only space follows `index`. */
  finish(index: number): void {
    index = this.space(index);
    if (index < this.end) this.fail(index, 'the end of the text');
  }

  fail(index: number, expected: string): never {
    const byte = this.peek(index);
    const printable = byte > 0x20 && byte < 0x7f;
    const found = printable ? JSON.stringify(String.fromCharCode(byte)) : `byte 0x${byte.toString(16)}`;
    const message = `Invalid JSON: expected ${expected}, found ${byte < 0 ? 'the end of the text' : found}`;
    throw new RingcastError('invalid_json', `${message} at byte ${index - this.#start}`);
  }

  #container(index: number, depth: number, closer: number): number {
    if (depth > this.#maxDepth) {
      throw new RingcastError(
        'invalid_message',
        `JSON nesting is deeper than the limit of ${this.#maxDepth} levels`,
      );
    }
    this.containerCount++;
    index = this.space(index + 1);
    if (this.peek(index) === closer) return index + 1;
    for (;;) {
      this.itemCount++;
      if (closer === CLOSE_OBJECT) index = this.colon(this.string(index));
      index = this.space(this.value(index, depth));
      if (this.peek(index) === closer) return index + 1;
      index = this.comma(index, closer);
    }
  }

  #escape(index: number): number {
    this.sawEscape = true;
    if (SHORT_ESCAPES.has(this.peek(index))) return index + 1;
    if (this.peek(index) !== 0x75) this.fail(index, 'an escape');
    for (let digit = index + 1; digit <= index + 4; digit++) {
      const letter = this.peek(digit) | 0x20;
      if (!isDigit(this.peek(digit)) && (letter < 0x61 || letter > 0x66))
        this.fail(digit, 'a hexadecimal digit');
    }
    return index + 5;
  }

  /** One character, by table 3-7 of the Unicode Standard. A call to `isUtf8` costs far more, and escapes could force one for each. */
  #nonAscii(start: number): number {
    const lead = this.bytes[start]!;
    const second = this.peek(start + 1);
    const least = lead === 0xe0 ? 0xa0 : lead === 0xf0 ? 0x90 : 0x80;
    const most = lead === 0xed ? 0x9f : lead === 0xf4 ? 0x8f : 0xbf;
    if (lead >= 0xc2 && lead <= 0xf4 && second >= least && second <= most) {
      if (lead < 0xe0) return start + 2;
      if (isContinuation(this.peek(start + 2))) {
        if (lead < 0xf0) return start + 3;
        if (isContinuation(this.peek(start + 3))) return start + 4;
      }
    }
    throw new RingcastError(
      'invalid_json',
      `Invalid UTF-8 in a string, at or after byte ${start - this.#start}`,
    );
  }

  #word(index: number, word: string): number {
    for (let letter = 0; letter < word.length; letter++) {
      if (this.peek(index + letter) !== word.charCodeAt(letter)) this.fail(index + letter, word);
    }
    return index + word.length;
  }

  #number(index: number): number {
    if (this.peek(index) === MINUS) index++;
    else if (!isDigit(this.peek(index))) this.fail(index, 'a value');
    index = this.peek(index) === ZERO ? index + 1 : this.#digits(index);
    if (this.peek(index) === 0x2e) index = this.#digits(index + 1);
    if ((this.peek(index) | 0x20) !== 0x65) return index;
    const sign = this.peek(index + 1);
    return this.#digits(sign === 0x2b || sign === MINUS ? index + 2 : index + 1);
  }

  #digits(index: number): number {
    if (!isDigit(this.peek(index))) this.fail(index, 'a digit');
    do index++;
    while (isDigit(this.peek(index)));
    return index;
  }
}

function isContinuation(byte: number): boolean {
  return (byte & 0xc0) === 0x80;
}

function isDigit(byte: number): boolean {
  return byte >= ZERO && byte <= 0x39;
}
