const ESCAPES = new Map(Object.entries({ b: '\b', f: '\f', n: '\n', r: '\r', t: '\t' }));
const UNICODE_ESCAPE_LENGTH = 6;

/**
 * Decodes one string member of a JSON object whose text arrives in pieces. However the text is cut, the
 * results join to the same string, and none ends inside a surrogate pair. It keeps no input, and does
 * not validate: members of the same name in nested objects, and repeats, are passed over.
 */
export class PartialString {
  readonly #name: string;
  #depth = 0;
  /** What the string that is being read is, if one is. */
  #inside: 'key' | 'wanted' | 'other' | undefined;
  #expectsKey = false;
  #key = '';
  #escape = '';
  #decoded = '';
  #isDone = false;

  constructor(name: string) {
    this.#name = name;
  }

  /** Returns what this piece adds to the member's value. */
  push(piece: string): string {
    for (let index = 0; index < piece.length && !this.#isDone; index++) {
      if (this.#inside === undefined) this.#readStructure(piece[index]!);
      else this.#readString(piece[index]!);
    }
    const decoded = this.#decoded;
    const awaitsPartner = !this.#isDone && (decoded.charCodeAt(decoded.length - 1) & 0xfc00) === 0xd800;
    this.#decoded = awaitsPartner ? decoded.slice(-1) : '';
    return awaitsPartner ? decoded.slice(0, -1) : decoded;
  }

  #readStructure(character: string): void {
    if (character === '{' || character === '[') this.#expectsKey = ++this.#depth === 1 && character === '{';
    else if (character === '}' || character === ']') this.#isDone = --this.#depth <= 0;
    else if (character === ',') this.#expectsKey = this.#depth === 1;
    else if (character === '"') this.#openString();
    if (this.#depth === 1 && character === '[') this.#isDone = true;
  }

  #openString(): void {
    if (this.#expectsKey) [this.#inside, this.#key] = ['key', ''];
    else this.#inside = this.#depth === 1 && this.#key === this.#name ? 'wanted' : 'other';
    this.#expectsKey = false;
  }

  #readString(character: string): void {
    if (this.#escape !== '' || character === '\\') return this.#readEscape((this.#escape += character));
    if (character !== '"') return this.#add(character);
    this.#isDone = this.#inside === 'wanted';
    this.#inside = undefined;
  }

  #readEscape(escape: string): void {
    const letter = escape[1];
    if (letter === undefined || (letter === 'u' && escape.length < UNICODE_ESCAPE_LENGTH)) return;
    this.#escape = '';
    if (letter !== 'u') return this.#add(ESCAPES.get(letter) ?? letter);
    this.#add(
      /^\\u[\da-f]{4}$/i.test(escape) ? String.fromCharCode(parseInt(escape.slice(2), 16)) : '\ufffd',
    );
  }

  #add(character: string): void {
    if (this.#inside === 'wanted') this.#decoded += character;
    else if (this.#inside === 'key' && this.#key.length <= this.#name.length) this.#key += character;
  }
}
