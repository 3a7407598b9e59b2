import { spells } from '../bytes/intern.ts';
import { BACKSLASH, type JsonScanner } from './scanner.ts';

/** So many are compared one by one. */
const FEW_NAMES = 16;
const MAX_NAME_LENGTH = 256;
const ASCII = /^[\0-\x7f]*$/;
const UNESCAPED = new Uint8Array(128).map((_, code) => code);
for (const letter of 'bfnrt')
  UNESCAPED[letter.charCodeAt(0)] = (JSON.parse(`"\\${letter}"`) as string).charCodeAt(0);
const scratch = Buffer.alloc(MAX_NAME_LENGTH + 1);

/**
 * Names to look for among a text's strings. A few are compared on the bytes: to make a string of each of
 * 30,000 keys would take ten times as long as passing them.
 */
export class Names<Name extends string = string> {
  readonly #few: readonly Name[] | undefined;
  readonly #many: ReadonlySet<string> | undefined;

  constructor(names: readonly Name[]) {
    const areFew =
      names.length <= FEW_NAMES && names.every((name) => name.length <= MAX_NAME_LENGTH && ASCII.test(name));
    if (areFew) this.#few = names;
    else this.#many = new Set(names);
  }

  /** The one that a scanner has just passed, if any, given that `sawEscape` was cleared before. */
  find({ bytes, sawEscape }: JsonScanner, start: number, end: number): Name | undefined {
    if (this.#few === undefined) {
      const text = sawEscape
        ? (JSON.parse(bytes.toString('utf8', start, end)) as string)
        : bytes.toString('utf8', start + 1, end - 1);
      return this.#many!.has(text) ? (text as Name) : undefined;
    }
    const text = sawEscape ? scratch : bytes;
    const from = sawEscape ? 0 : start + 1;
    const to = sawEscape ? unescape(bytes, start + 1, end - 1) : end - 1;
    for (const name of this.#few) if (spells(name, text, from, to)) return name;
    return undefined;
  }
}

/** Into `scratch`, as far as that goes, and exact only for ASCII. Returns the length. */
function unescape(bytes: Buffer, start: number, end: number): number {
  let length = 0;
  for (let index = start; index < end && length < scratch.length; index++) {
    let code = bytes[index]!;
    if (code === BACKSLASH && bytes[++index] === 0x75) {
      code = 0;
      for (const last = index + 4; index < last;) code = code * 16 + hexValue(bytes[++index]!);
    } else if (code === BACKSLASH) code = UNESCAPED[bytes[index]!]!;
    scratch[length++] = Math.min(code, 0xff);
  }
  return length;
}

function hexValue(digit: number): number {
  return (digit & 0xf) + (digit > 0x39 ? 9 : 0);
}
