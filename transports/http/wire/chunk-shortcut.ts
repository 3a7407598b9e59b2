import type { IncomingMessage } from 'node:http';
import type { Socket } from 'node:net';

const [CARRIAGE_RETURN, LINE_FEED] = [0x0d, 0x0a];
const LINE_END_BYTES = 2;
const MAX_SIZE_DIGITS = 5;
const HEX_VALUES = Int8Array.from({ length: 256 }, (_, byte) =>
  /[\da-f]/i.test(String.fromCharCode(byte)) ? parseInt(String.fromCharCode(byte), 16) : -1,
);

type ReadListener = (bytes: Buffer) => void;

/**
 * Joins the chunks of an HTTP/1.1 request body that arrive in one read.
 *
 * A producer sends a chunk per token, and Node's parser makes a buffer and a call for each, which costs
 * more than all else that is done with a token. Between two chunks the parser holds no state, so
 * a read of nothing but whole, plain chunks can go past it. Every other read is the parser's: a cut
 * chunk, an extension, the last chunk, trailers, the next request, and whatever is malformed.
 */
export class ChunkShortcut {
  readonly #request: IncomingMessage;
  readonly #socket: Socket;
  readonly #parser: ReadListener;
  #isBetweenChunks = false;
  #emittedBytes = 0;

  /** Does nothing for a body of another kind, or one that is held back. Call it outside any read. */
  static take(request: IncomingMessage): void {
    const { socket, headers } = request;
    if (request.httpVersion !== '1.1' || headers['transfer-encoding'] !== 'chunked') return;
    if (request.complete || socket.destroyed || socket.isPaused()) return;
    const [parser, ...others] = socket.listeners('data') as ReadListener[];
    if (parser !== undefined && others.length === 0) new ChunkShortcut(request, parser).#listen();
  }

  private constructor(request: IncomingMessage, parser: ReadListener) {
    this.#request = request;
    this.#socket = request.socket;
    this.#parser = parser;
  }

  #listen(): void {
    this.#socket.on('data', this.#read).off('data', this.#parser).prependListener('error', this.#salvage);
  }

  readonly #read = (bytes: Buffer): void => {
    const bounds = boundsOfChunks(bytes);
    if (bounds === undefined || !this.#isBetweenChunks) return this.#leaveToParser(bytes, bounds);
    let end = bounds[1]!;
    for (let at = 2; at < bounds.length; at += 2) {
      bytes.copyWithin(end, bounds[at]!, bounds[at + 1]);
      end += bounds[at + 1]! - bounds[at]!;
    }
    // As the parser does. Reading from the request resumes the socket.
    if (!this.#request.push(bytes.subarray(bounds[0], end))) this.#socket.pause();
  };

  /** A paused socket reads on a little, and would take those bytes with it if the producer resets it. */
  readonly #salvage = (): void => {
    const socket = this.#socket;
    // Node's parser takes nothing while it has paused the socket itself, for responses that are not being read.
    if ((socket as { _paused?: boolean })._paused) return;
    for (let bytes: Buffer | null; !this.#request.complete && (bytes = socket.read()) !== null;)
      this.#parser(bytes);
  };

  /** The parser has its place back meanwhile, since what follows this request may take the socket from it. */
  #leaveToParser(bytes: Buffer, bounds: number[] | undefined): void {
    this.#socket.on('data', this.#parser).off('data', this.#read).off('error', this.#salvage);
    if (bounds === undefined) this.#parser(bytes);
    this.#isBetweenChunks = bounds !== undefined && this.#provesChunkEnd(bytes, bounds.at(-2)!);
    if (!this.#request.complete && !this.#socket.destroyed) this.#listen();
  }

  /**
   * A read can look like whole chunks from the middle of one, so the parser is asked: where it takes
   * bytes as body, and the line end after them as none, a chunk has ended.
   */
  #provesChunkEnd(bytes: Buffer, lastStart: number): boolean {
    const lastEnd = bytes.length - LINE_END_BYTES;
    this.#bodyBytesIn(bytes.subarray(0, lastStart));
    const isBody = this.#bodyBytesIn(bytes.subarray(lastStart, lastEnd)) === lastEnd - lastStart;
    return this.#bodyBytesIn(bytes.subarray(lastEnd)) === 0 && isBody;
  }

  /** Gives bytes to the parser, and counts those that it takes as body. */
  #bodyBytesIn(bytes: Buffer): number {
    const request = this.#request;
    // Only a body made to mislead ends inside what looks like a chunk.
    if (request.complete) this.#socket.destroy();
    if (this.#socket.destroyed) return -1;
    const before = this.#emittedBytes + request.readableLength;
    const count = (piece: Buffer): number => (this.#emittedBytes += piece.length);
    request.prependListener('data', count);
    this.#parser(bytes);
    request.off('data', count);
    return this.#emittedBytes + request.readableLength - before;
  }
}

/** The start and end of each chunk's data, if the bytes are whole chunks with none empty and no extension. */
export function boundsOfChunks(bytes: Buffer): number[] | undefined {
  const bounds: number[] = [];
  for (let at = 0; at < bytes.length;) {
    const digitsEnd = Math.min(at + MAX_SIZE_DIGITS, bytes.length);
    let size = 0;
    while (at < digitsEnd && HEX_VALUES[bytes[at]!]! >= 0) size = size * 16 + HEX_VALUES[bytes[at++]!]!;
    const start = at + LINE_END_BYTES;
    if (size === 0 || !isLineEnd(bytes, at) || !isLineEnd(bytes, start + size)) return undefined;
    bounds.push(start, start + size);
    at = start + size + LINE_END_BYTES;
  }
  return bounds.length > 0 ? bounds : undefined;
}

function isLineEnd(bytes: Buffer, at: number): boolean {
  return at + 1 < bytes.length && bytes[at] === CARRIAGE_RETURN && bytes[at + 1] === LINE_FEED;
}
