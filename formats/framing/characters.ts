import { StringDecoder } from 'node:string_decoder';
import { quote, RingcastError } from '../../core/errors.ts';
import { BodyError } from '../limits.ts';

interface Charset {
  write(bytes: Uint8Array): string;
  /** Not empty when the body stopped inside a character. */
  end(): string;
}

/** Bytes to text across chunk borders: UTF-8, UTF-16 with or without a byte-order mark, or a declared charset. */
export class Characters {
  readonly #declared: Charset;
  #charset: Charset | undefined;
  #firstByte: number | undefined;
  #atStart = true;

  constructor(declared = 'utf-8') {
    this.#declared = charsetNamed(declared);
  }

  get isUtf8(): boolean {
    return this.#charset instanceof StringDecoder;
  }

  write(bytes: Uint8Array): string {
    const text = this.#charset ? this.#charset.write(bytes) : this.#open(bytes);
    if (!this.#atStart || text === '') return text;
    this.#atStart = false;
    return text.startsWith('\ufeff') ? text.slice(1) : text;
  }

  /** What is left of the text. Throws when the body stopped inside a character. */
  end(): string {
    const lone = !this.#charset && this.#atStart && this.#firstByte !== undefined;
    const text = lone ? this.#declared.write(Uint8Array.of(this.#firstByte!)) : '';
    if ((this.#charset ?? this.#declared).end() === '') return text;
    throw new BodyError('stream_truncated', 'The body stopped inside a character');
  }

  #open(bytes: Uint8Array): string {
    if (bytes.length === 0) return '';
    const head =
      this.#firstByte === undefined ? bytes : Buffer.concat([Uint8Array.of(this.#firstByte), bytes]);
    const first = (this.#firstByte = head[0]!);
    // A lone ASCII byte is that character in UTF-16LE too, so a one-letter first token need not wait.
    if (head.length === 1)
      return first > 0 && first < 0x80 && first !== 0x1f ? String.fromCharCode(first) : '';
    this.#charset = this.#charsetOf(first, head[1]!);
    return this.#charset.write(head).slice(this.#atStart ? 0 : 1);
  }

  #charsetOf(first: number, second: number): Charset {
    if (first === 0x1f && second === 0x8b)
      throw new BodyError('stream_malformed', 'The body is compressed with gzip; send it decompressed');
    if (first === 0xef && second === 0xbb) return charsetNamed('utf-8');
    if ((first === 0xfe && second === 0xff) || (first === 0 && second !== 0)) return charsetNamed('utf-16be');
    if ((first === 0xff && second === 0xfe) || (first !== 0 && second === 0)) return charsetNamed('utf-16le');
    return this.#declared;
  }
}

function charsetNamed(name: string): Charset {
  // StringDecoder is several times faster than a streaming TextDecoder, and nearly every body is UTF-8.
  if (/^utf-?8$/i.test(name)) return new StringDecoder('utf8');
  try {
    const decoder = new TextDecoder(name, { ignoreBOM: true });
    return { write: (bytes) => decoder.decode(bytes, { stream: true }), end: () => decoder.decode() };
  } catch {
    throw new RingcastError('unsupported_encoding', `The charset ${quote(name)} is not known`);
  }
}
