import { isUtf8 } from 'node:buffer';
import { quote, RingcastError } from './errors.ts';

const UTF8_LABEL = /^(?:utf-?8(?:-?bom|-sig|mb4)?|(?:us-)?ascii)$/;

/**
 * The text in `bytes` as UTF-8 with no byte-order mark. What the bytes show of their encoding wins
 * over `charset`. Bytes that are taken for UTF-8 are neither copied nor validated.
 */
export function toUtf8(bytes: Buffer, charset?: string): Buffer {
  if (bytes[0] === 0xef && bytes[1] === 0xbb && bytes[2] === 0xbf) return bytes.subarray(3);
  const encoding = wideEncoding(bytes) ?? charset?.replace(/["'\s]/g, '').toLowerCase();
  if (!encoding || UTF8_LABEL.test(encoding)) return bytes;
  return Buffer.from(encoding.startsWith('utf-32') ? decodeUtf32(bytes, encoding) : decode(bytes, encoding));
}

/** The text in `bytes`, which must be valid in its encoding. */
export function decodeText(bytes: Buffer, charset?: string): string {
  const utf8 = toUtf8(bytes, charset);
  if (isUtf8(utf8)) return utf8.toString();
  const lines = utf8.toString('latin1').split(/\r\n?|\n/);
  const line = lines.findIndex((text) => !isUtf8(Buffer.from(text, 'latin1'))) + 1;
  throw new RingcastError('invalid_json', `Line ${line} is not valid UTF-8; save or send the text as UTF-8`);
}

/** Without a mark, zero bytes give the encoding away, since JSON, YAML and settings start in ASCII. */
function wideEncoding(bytes: Buffer): string | undefined {
  if (bytes.length < 2) return undefined;
  const first = bytes[0];
  const second = bytes[1];
  if (first === 0 && second === 0) return 'utf-32be';
  if (first === 0 || (first === 0xfe && second === 0xff)) return 'utf-16be';
  if (second !== 0 && !(first === 0xff && second === 0xfe)) return undefined;
  return bytes[2] === 0 && bytes[3] === 0 ? 'utf-32le' : 'utf-16le';
}

function decode(bytes: Buffer, encoding: string): string {
  try {
    const decoder = new TextDecoder(encoding, { fatal: true });
    // In a single call, Node 20 takes windows-1252 for Latin-1, which loses the euro sign and curly quotes.
    return decoder.decode(bytes, { stream: true }) + decoder.decode();
  } catch (error) {
    if ((error as { code?: string }).code !== 'ERR_ENCODING_NOT_SUPPORTED') throw malformed(encoding);
    throw new RingcastError('unsupported_encoding', `Charset ${quote(encoding)} is not supported; use UTF-8`);
  }
}

/** TextDecoder has no UTF-32. */
function decodeUtf32(bytes: Buffer, encoding: string): string {
  if (bytes.length % 4 !== 0) throw malformed(encoding);
  let text = '';
  for (let index = 0; index < bytes.length; index += 4) {
    const point = encoding === 'utf-32le' ? bytes.readUInt32LE(index) : bytes.readUInt32BE(index);
    if (point > 0x10ffff || (point >= 0xd800 && point <= 0xdfff)) throw malformed(encoding);
    if (index > 0 || point !== 0xfeff) text += String.fromCodePoint(point);
  }
  return text;
}

function malformed(encoding: string): RingcastError {
  return new RingcastError('invalid_json', `The text is not valid ${quote(encoding.toUpperCase())}`);
}
