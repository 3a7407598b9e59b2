import type { Socket } from 'node:net';
import { Duplex } from 'node:stream';
import { Pacer, TURN_MS } from '../../pacer.ts';
import { isServices } from './pipelining.ts';

/** RFC 9113, 3.4 and 4.1. */
const PREFACE_BYTES = 24;
const FRAME_HEAD_BYTES = 9;
const HEADERS = 1;
const FRAMES_PER_SLICE = 64;
const slices = new Pacer(32, TURN_MS);
let socketCount = 0;

/**
 * Stands between a socket and its HTTP/2 session. One read may hold a thousand requests, and the session would
 * take them in one step, from every socket that has such a read. So sockets take turns, with one request each.
 */
export class PacedFrames extends Duplex {
  readonly #socket: Socket;
  readonly #source = `${socketCount++}`;
  /** Read from the socket, and not passed on yet. */
  #rest: Buffer | undefined;
  #isWanted = false;
  /** Of the frame at hand: how much of its head has passed, the length that this gives, and what is left of its payload. */
  #headBytes = 0;
  #length = 0;
  #payloadBytes = PREFACE_BYTES;

  constructor(socket: Socket) {
    super({ readableHighWaterMark: 0 });
    this.#socket = socket;
    socket.on('readable', () => this.#feed()).on('close', () => this.destroy());
    socket.on('error', (error) => this.destroy(error));
  }

  override _read(): void {
    this.#isWanted = true;
    this.#feed();
  }

  override _writev(chunks: { chunk: Buffer }[], done: (error?: Error | null) => void): void {
    this.#socket.write(Buffer.concat(chunks.map(({ chunk }) => chunk)), done);
  }

  override _final(done: () => void): void {
    this.#socket.end(done);
  }

  override _destroy(error: Error | null, done: (error: Error | null) => void): void {
    this.#socket.destroy();
    done(error);
  }

  #feed(): void {
    const bytes = this.#isWanted ? (this.#rest ?? (this.#socket.read() as Buffer | null)) : null;
    if (bytes === null) return;
    this.#isWanted = false;
    const end = isServices(this.#socket) ? undefined : this.#sliceEnd(bytes);
    this.#rest = end === undefined || end === bytes.length ? undefined : bytes.subarray(end);
    if (end === undefined) this.push(bytes);
    else slices.run(() => this.push(bytes.subarray(0, end)), this.#source);
  }

  /** Absent if all of them may pass at once. */
  #sliceEnd(bytes: Buffer): number | undefined {
    for (let at = 0, frames = 0, isRequest = false; at < bytes.length;) {
      const passed = Math.min(this.#payloadBytes, bytes.length - at);
      this.#payloadBytes -= passed;
      at += passed;
      if (isRequest || frames === FRAMES_PER_SLICE) return at;
      for (; this.#headBytes < FRAME_HEAD_BYTES && at < bytes.length; this.#headBytes++, at++) {
        if (this.#headBytes < 3) this.#length = this.#length * 256 + bytes[at]!;
        isRequest ||= this.#headBytes === 3 && bytes[at] === HEADERS;
      }
      if (this.#headBytes === FRAME_HEAD_BYTES)
        [this.#payloadBytes, this.#headBytes, this.#length] = [this.#length, 0, 0];
      frames++;
      if (isRequest && at === bytes.length) return at;
    }
    return undefined;
  }
}
