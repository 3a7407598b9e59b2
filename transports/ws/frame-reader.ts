import { isUtf8 } from 'node:buffer';
import { ByteWriter } from '../../core/bytes/byte-writer.ts';
import { viewOf } from '../../core/bytes/words.ts';
import { OPCODE } from './frame-writer.ts';
import { unmask } from './unmask.ts';

export const PROTOCOL_ERROR = 1002;
export const INVALID_TEXT = 1007;
export const TOO_BIG = 1009;
/** A message that is too large is skipped, unless a frame of it is larger than this many times the limit. */
const MAX_SKIP_FACTOR = 16;
const MAX_CONTROL_BYTES = 125;
const JOIN_BYTES = 1024;

export interface FrameListener {
  /** Asked for each frame, so it may change between two. */
  readonly maxMessageBytes: number;
  /** A whole text or binary message. Its bytes are never overwritten. */
  message(bytes: Buffer, start: number, end: number): void;
  control(opcode: number, payload: Buffer): void;
  /** A message is over the limit. It is skipped, and reading goes on. */
  tooLarge(): void;
  /** The client has broken RFC 6455, and nothing more will be read. */
  violation(closeCode: number, cause: string): void;
}

/**
 * Reads a client's frames (RFC 6455, 5.2), unmasking them where they lie. It stands in for `ws`'s
 * receiver, which makes several views and an event for each frame, and holds a stream per connection.
 */
export class FrameReader {
  /** While paused, input is kept unread. */
  isPaused = false;
  readonly #listener: FrameListener;
  #unread: ByteWriter | undefined;
  /** What a fragmented message has so far, or that the rest of it is being skipped. */
  #fragments: ByteWriter | 'skipping' | undefined;
  #skipBytes = 0;
  /** Whether the fragmented message began with a text frame. */
  #fragmentsAreText = false;

  constructor(listener: FrameListener) {
    this.#listener = listener;
  }

  /** The memory of what has arrived and has not been handed over. */
  get heldBytes(): number {
    const fragments = this.#fragments === 'skipping' ? undefined : this.#fragments;
    return (this.#unread?.buffer.length ?? 0) + (fragments?.buffer.length ?? 0);
  }

  /** Drops that, and all that follows. */
  discard(): void {
    this.#skipBytes = Infinity;
    this.#unread = this.#fragments = undefined;
  }

  push(chunk: Buffer): void {
    if (this.#unread !== undefined && chunk.length > JOIN_BYTES) {
      // Most often a few bytes complete the frame that was cut, and the rest can be read without a copy.
      this.push(chunk.subarray(0, JOIN_BYTES));
      const left = this.#unread?.length ?? 0;
      if (left <= JOIN_BYTES) this.#unread = undefined;
      chunk = chunk.subarray(left <= JOIN_BYTES ? JOIN_BYTES - left : JOIN_BYTES);
    }
    if (this.#unread === undefined) {
      this.#unread = ByteWriter.over(chunk);
    } else {
      this.#unread.reserve(chunk.length);
      this.#unread.bytes(chunk);
    }
    this.read();
  }

  /** Hands over each whole frame, until the listener pauses. */
  read(): void {
    const unread = this.#unread;
    if (unread === undefined) return;
    const view = viewOf(unread.buffer);
    while (!this.isPaused && unread.length > 0) {
      if (this.#skipBytes > 0) this.#skip(unread);
      else if (!this.#readFrame(unread, view)) break;
    }
    if (unread.length === 0) this.#unread = undefined;
  }

  /** False if the frame has not all arrived. */
  #readFrame(unread: ByteWriter, view: DataView): boolean {
    const { buffer, start } = unread;
    if (unread.length < 2) return false;
    const first = buffer[start]!;
    const shortLength = buffer[start + 1]! & 0x7f;
    const opcode = first & 0x0f;
    const isFinal = first >= 0x80;
    const fault = this.#faultIn(first, buffer[start + 1]!);
    if (fault !== undefined) return this.#fail(PROTOCOL_ERROR, fault);

    const payloadStart = start + (shortLength < 126 ? 6 : shortLength === 126 ? 8 : 14);
    if (payloadStart > unread.end) return false;
    let length = shortLength;
    if (shortLength === 126) length = view.getUint16(start + 2);
    else if (shortLength === 127) length = view.getUint32(start + 2) * 2 ** 32 + view.getUint32(start + 6);
    if (opcode < OPCODE.close && this.#isOverLimit(length)) {
      unread.start = payloadStart;
      return this.#beginSkip(length, isFinal);
    }

    const end = payloadStart + length;
    if (end > unread.end) return false;
    unread.start = end;
    const isAscii = unmask(view, payloadStart, end);
    if (opcode >= OPCODE.close) this.#listener.control(opcode, buffer.subarray(payloadStart, end));
    else if (isFinal && opcode !== OPCODE.continuation)
      this.#deliver(buffer, payloadStart, end, opcode === OPCODE.text && !isAscii);
    else this.#addFragment(buffer.subarray(payloadStart, end), opcode, isFinal);
    return true;
  }

  #faultIn(first: number, second: number): string | undefined {
    if ((first & 0x70) !== 0) return 'a reserved bit is set';
    if (second < 0x80) return "a client's frames must be masked";
    switch (first & 0x0f) {
      case OPCODE.text:
      case OPCODE.binary:
        return this.#fragments === undefined ? undefined : 'a message began inside another';
      case OPCODE.continuation:
        return this.#fragments === undefined ? 'a continuation has nothing to continue' : undefined;
      case OPCODE.close:
      case OPCODE.ping:
      case OPCODE.pong:
        return first >= 0x80 && (second & 0x7f) <= MAX_CONTROL_BYTES
          ? undefined
          : 'a control frame is fragmented or too long';
      default:
        return 'the opcode is unknown';
    }
  }

  #isOverLimit(length: number): boolean {
    const fragments = this.#fragments;
    return fragments === 'skipping' || length + (fragments?.length ?? 0) > this.#listener.maxMessageBytes;
  }

  #beginSkip(length: number, isFinal: boolean): boolean {
    const limit = this.#listener.maxMessageBytes;
    if (length > limit * MAX_SKIP_FACTOR) return this.#fail(TOO_BIG, `a frame may have ${limit} bytes`);
    const isNews = this.#fragments !== 'skipping';
    this.#fragments = isFinal ? undefined : 'skipping';
    this.#skipBytes = length;
    if (isNews) this.#listener.tooLarge();
    return true;
  }

  #skip(unread: ByteWriter): void {
    const length = Math.min(this.#skipBytes, unread.length);
    unread.start += length;
    this.#skipBytes -= length;
  }

  #addFragment(payload: Buffer, opcode: number, isFinal: boolean): void {
    if (opcode !== OPCODE.continuation) this.#fragmentsAreText = opcode === OPCODE.text;
    const fragments = (this.#fragments ??= new ByteWriter(0)) as ByteWriter;
    fragments.reserve(payload.length);
    fragments.bytes(payload);
    if (!isFinal) return;
    this.#fragments = undefined;
    this.#deliver(fragments.buffer, fragments.start, fragments.end, this.#fragmentsAreText);
  }

  #deliver(bytes: Buffer, start: number, end: number, checksText: boolean): void {
    if (checksText && !isUtf8(bytes.subarray(start, end)))
      this.#fail(INVALID_TEXT, 'a text frame must be UTF-8');
    else this.#listener.message(bytes, start, end);
  }

  /** There is no finding the next frame after this, so all further input is skipped. */
  #fail(closeCode: number, cause: string): true {
    this.#skipBytes = Infinity;
    this.#listener.violation(closeCode, cause);
    return true;
  }
}
