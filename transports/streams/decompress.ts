import { finished, PassThrough, type Readable } from 'node:stream';
import { createBrotliDecompress, createUnzip } from 'node:zlib';
import { quote, RingcastError } from '../../core/errors.ts';
import { BodyError } from '../../formats/limits.ts';

const DECOMPRESSORS = new Map([
  ['gzip', createUnzip],
  ['deflate', createUnzip],
  ['br', createBrotliDecompress],
]);

/** What a decompressor is taken to hold. Brotli's window is mostly 4 MB, and may be 16. */
export function windowBytesOf(encoding = 'identity'): number {
  return encoding.toLowerCase() === 'br' ? 6 * 2 ** 20 : 0;
}

/** Returns what undoes a `Content-Encoding` as the body arrives, or throws `unsupported_encoding`. */
export function decompressorFor(encoding = 'identity'): (body: Readable) => Readable {
  if (encoding === 'identity') return (body) => body;
  const create = DECOMPRESSORS.get(encoding.toLowerCase());
  if (!create)
    throw new RingcastError('unsupported_encoding', `Content-Encoding ${quote(encoding)} is not supported`);
  return (body) => {
    // Not `pipeline`, which would destroy the request, and with it the socket that the answer needs.
    const [decompressor, plain] = [create(), new PassThrough()];
    finished(body, (error) => error && plain.destroy(error));
    decompressor.on('error', () =>
      plain.destroy(new BodyError('stream_malformed', `The body is not valid ${encoding}`)),
    );
    plain.once('close', () => body.unpipe(decompressor.destroy()));
    return body.pipe(decompressor).pipe(plain);
  };
}
