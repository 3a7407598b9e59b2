import { WORD_BYTES } from './words.ts';

const MAX_SHARED = 256;
const MAX_SHARED_BYTES = 128;
const shared = new Map<string, Literal>();

/**
 * A piece of JSON text that recurs, and is compared and written eight bytes at a time.
 *
 * The words are held as doubles, which an array keeps unboxed. That is exact for JSON in UTF-8: no
 * eight bytes of it spell a NaN or a zero. The last word overlaps the one before it, and a text
 * shorter than a word is held byte by byte.
 */
export class Literal {
  readonly length: number;
  readonly #words: number[];

  constructor(bytes: Buffer, start = 0, end = bytes.length) {
    const words: number[] = [];
    const last = end - WORD_BYTES;
    if (last < start) {
      for (let index = start; index < end; index++) words.push(bytes[index]!);
    } else {
      for (let index = start; index < last; index += WORD_BYTES) words.push(bytes.readDoubleLE(index));
      words.push(bytes.readDoubleLE(last));
    }
    this.length = end - start;
    // A copy has none of the spare room that `push` leaves.
    this.#words = words.slice();
  }

  static of(text: string): Literal {
    return new Literal(Buffer.from(text));
  }

  /** For text that most streams have alike. One copy stays in the processor's cache, where thousands would not. */
  static shared(bytes: Buffer, start = 0, end = bytes.length): Literal {
    if (end - start > MAX_SHARED_BYTES) return new Literal(bytes, start, end);
    const text = bytes.toString('latin1', start, end);
    if (shared.size >= MAX_SHARED) shared.clear();
    if (!shared.has(text)) shared.set(text, new Literal(bytes, start, end));
    return shared.get(text)!;
  }

  /** The index after this text if it stands at `at`, else -1. An `at` of -1 is passed on. */
  skip(view: DataView, at: number, end: number): number {
    const words = this.#words;
    const after = at + this.length;
    if (at < 0 || after > end) return -1;
    if (this.length < WORD_BYTES) {
      for (let index = 0; index < words.length; index++)
        if (view.getUint8(at + index) !== words[index]) return -1;
      return after;
    }
    const last = words.length - 1;
    for (let index = 0; index < last; index++)
      if (view.getFloat64(at + index * WORD_BYTES, true) !== words[index]) return -1;
    return view.getFloat64(after - WORD_BYTES, true) === words[last] ? after : -1;
  }

  /** Returns the index after what it wrote. */
  write(view: DataView, at: number): number {
    const words = this.#words;
    const after = at + this.length;
    if (this.length < WORD_BYTES) {
      for (let index = 0; index < words.length; index++) view.setUint8(at + index, words[index]!);
      return after;
    }
    const last = words.length - 1;
    for (let index = 0; index < last; index++) view.setFloat64(at + index * WORD_BYTES, words[index]!, true);
    view.setFloat64(after - WORD_BYTES, words[last]!, true);
    return after;
  }
}
