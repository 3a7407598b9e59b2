import { isUtf8 } from 'node:buffer';
import type { Duplex } from 'node:stream';
import { type ErrorCode, RingcastError } from '../../core/errors.ts';
import { isUser, type Tenant } from '../../core/limits/shares.ts';
import type { Context } from '../context.ts';
import { closings, Pacer, TURN_MS } from '../pacer.ts';
import { type FrameListener, FrameReader, INVALID_TEXT, PROTOCOL_ERROR, TOO_BIG } from './frame-reader.ts';
import { frameOf, OPCODE } from './frame-writer.ts';
import { InputMeter } from './input-meter.ts';

/** How long a client has to answer our close frame; longer if it has yet to read what came before that. */
const CLOSE_GRACE_MS = 2000;
const BACKED_UP_CLOSE_GRACE_MS = 30_000;
const NORMAL_CLOSURE = 1000;
/** Room for the pings of a client whose next frame waits behind a long replay, so that it is still heard. */
const MAX_HELD_BYTES = 4096;
const FIRST_FRAME_BYTES = 64 * 1024;
/** A user's frames are read so many at a time, between which its turn may end. */
const FRAMES_PER_READ = 64;
/** Sockets that are nobody's yet share these turns, once they send more than a token and a few frames. */
const strangers = new Pacer(4, TURN_MS);
const CLOSE_CODES: Partial<Record<ErrorCode, number>> = {
  invalid_token: 4001,
  token_expired: 4001,
  token_revoked: 4001,
  unauthenticated: 4001,
  auth_timeout: 4001,
  disconnected: 4003,
  slow_consumer: 4008,
  timeout: 4008,
  connection_limit: 4029,
  unavailable: 1012,
  internal: 1011,
};

const PING = Buffer.from(frameOf(OPCODE.ping, ''));
/** An empty frame and its mask. */
const PONG_BYTES = 6;

export function closeCodeOf({ code }: RingcastError): number {
  return CLOSE_CODES[code] ?? 1008;
}

export interface LinkListener {
  readonly maxMessageBytes: number;
  /** A whole message. */
  frame(bytes: Buffer, start: number, end: number): void;
  /** Anything at all has arrived. */
  heard(): void;
  /** Sends a frame after all that has been sent before. */
  write(frame: Buffer): void;
  /** Tells the client of input that never became a message. */
  refuse(error: RingcastError): void;
  /** The client's close frame has been read, and so has all that it sent. */
  peerClosed?(): void;
  /** Called before the link writes its close frame, and perhaps again. */
  closed(): void;
}

const LINK = Symbol('link');
type LinkedSocket = Duplex & { [LINK]: Link };

// All sockets share these listeners, which saves each connection four closures.
function onData(this: LinkedSocket, chunk: Buffer): void {
  this[LINK].receive(chunk);
}
function onEnd(this: LinkedSocket): void {
  closings.run(() => this[LINK].ended());
}
function onClose(this: LinkedSocket): void {
  closings.run(() => this[LINK].closed());
}
function onError(this: LinkedSocket): void {
  this.destroy();
}

/** A WebSocket below its messages: reading, pausing, pings and the closing handshake. */
export class Link implements FrameListener {
  readonly socket: Duplex;
  /** Set once the socket is known to be a user's. */
  #meter: InputMeter | undefined;
  readonly #listener: LinkListener;
  readonly #reader = new FrameReader(this);
  /** Set once we have sent a close frame. */
  #closeTimer: NodeJS.Timeout | undefined;
  #inputEnded = false;
  /** Paused by the listener. */
  #isHeld = false;
  /** What has arrived while it was, since the reader last caught up. */
  #heldBytes = 0;
  /** The size of the frame that the listener is still handling, and holds parsed. */
  #handledBytes = 0;
  /** Paused until its user's turn. */
  #isReadDue = false;
  #framesRead = 0;
  #bulkBytes = 0;
  /** A service's, and so read without turns. */
  isTrusted = false;
  #isPongDue = false;

  /** `head` is what was read along with the handshake. */
  constructor(socket: Duplex, head: Buffer, listener: LinkListener) {
    this.socket = socket;
    this.#listener = listener;
    (socket as LinkedSocket)[LINK] = this;
    if (head.length > 0) socket.unshift(head);
    socket.on('data', onData).on('end', onEnd).on('close', onClose).on('error', onError);
  }

  get isPaused(): boolean {
    return this.#reader.isPaused;
  }

  get maxMessageBytes(): number {
    return this.#listener.maxMessageBytes;
  }

  /** Holds back the next frame. The socket is paused only if more arrives, which is seldom. */
  pause(): void {
    this.#isHeld = this.#closeTimer === undefined;
    this.#reader.isPaused = this.#isHeld || this.#isReadDue;
  }

  resume(): void {
    this.#isHeld = false;
    this.#handledBytes = 0;
    if (this.#meter === undefined) this.#read();
    else this.#readInTurn();
  }

  /** Says whose the socket is. `owner` is closed if a user holds too much of it. */
  chargeTo(tenant: Tenant, context: Context, owner: { close(error: RingcastError): void }): void {
    if (!isUser(tenant)) return void (this.isTrusted = true);
    this.#meter ??= new InputMeter(context, tenant, (error) => {
      this.#reader.discard();
      owner.close(error);
    });
  }

  ping(): void {
    this.#isPongDue = true;
    this.#listener.write(PING);
  }

  close(code: number, reason: string): void {
    const { socket } = this;
    if (this.#closeTimer !== undefined || socket.destroyed) return;
    this.#listener.closed();
    const payload = Buffer.concat([Buffer.from([code >> 8, code & 0xff]), Buffer.from(reason)]);
    if (socket.writable) socket.write(frameOf(OPCODE.close, payload));
    const graceMs = socket.writableLength > 1024 ? BACKED_UP_CLOSE_GRACE_MS : CLOSE_GRACE_MS;
    this.#closeTimer = setTimeout(() => socket.destroy(), graceMs).unref();
    if (this.isPaused) queueMicrotask(() => this.resume());
  }

  receive(chunk: Buffer): void {
    this.#listener.heard();
    if (this.#isHeld) this.#heldBytes += chunk.length;
    if (this.#isHeld ? this.#heldBytes > MAX_HELD_BYTES : this.isPaused) return this.#putBack(chunk);
    // The answer to our own ping is all that an idle client sends, and would cost less than its turn.
    const isPong = this.#isPongDue && chunk.length === PONG_BYTES && this.#reader.heldBytes === 0;
    this.#isPongDue = false;
    if (isPong) return this.#reader.push(chunk);
    if (this.#meter !== undefined || this.#isStrangersBulk(chunk)) this.#reader.isPaused = true;
    this.#meter?.received(chunk.length);
    this.#reader.push(chunk);
    if (this.#isHeld) this.#account();
    else if (this.isPaused) this.#readInTurn();
  }

  /** Frames that came before the end are still handled, as a publisher may leave right after its last. */
  ended(): void {
    this.#inputEnded = true;
    if (this.isPaused) return;
    this.close(NORMAL_CLOSURE, '');
    this.socket.end();
  }

  closed(): void {
    clearTimeout(this.#closeTimer);
    this.#reader.discard();
    this.#meter?.holds(0);
    this.#listener.closed();
  }

  message(bytes: Buffer, start: number, end: number): void {
    this.#countFrame();
    this.#listener.frame(bytes, start, end);
    if (this.#isHeld) this.#handledBytes = end - start;
  }

  control(opcode: number, payload: Buffer): void {
    this.#countFrame();
    if (opcode === OPCODE.ping) return this.#listener.write(frameOf(OPCODE.pong, payload));
    if (opcode !== OPCODE.close) return;
    this.#listener.peerClosed?.();
    const code = payload.length >= 2 ? payload.readUInt16BE() : NORMAL_CLOSURE;
    if (payload.length === 1 || !maySend(code)) this.close(PROTOCOL_ERROR, '');
    else this.close(isUtf8(payload.subarray(2)) ? code : INVALID_TEXT, '');
    this.socket.end();
  }

  tooLarge(): void {
    this.#countFrame();
    this.#listener.refuse(
      new RingcastError('message_too_large', `A frame may have ${this.maxMessageBytes} bytes`),
    );
  }

  violation(closeCode: number, cause: string): void {
    const code = closeCode === TOO_BIG ? 'message_too_large' : 'invalid_message';
    this.#listener.refuse(new RingcastError(code, `Invalid WebSocket frame: ${cause}`));
    this.close(closeCode, code);
    this.socket.end();
  }

  /** One that may yet show a token gets its first frame read at once. */
  #isStrangersBulk({ length }: Buffer): boolean {
    if (this.isTrusted || length <= MAX_HELD_BYTES) return false;
    return (this.#bulkBytes += length) > FIRST_FRAME_BYTES || this.#closeTimer !== undefined;
  }

  #readInTurn(): void {
    if (this.#isReadDue) return;
    this.#isReadDue = this.#reader.isPaused = true;
    const read = (): void => {
      this.#isReadDue = false;
      this.#read();
    };
    if (this.#meter !== undefined) this.#meter.inTurn(read);
    // One that was refused and goes on sending is left unread until its time is up.
    else if (this.#closeTimer !== undefined) this.#reader.discard();
    else strangers.run(read);
  }

  /** A socket that is merely paused would take another read from the kernel, to fill its own buffer. */
  #putBack(chunk: Buffer): void {
    this.socket.pause().unshift(chunk);
    this.#account();
  }

  #account(): void {
    const { socket } = this;
    this.#meter?.holds(
      socket.destroyed ? 0 : this.#handledBytes + this.#reader.heldBytes + socket.readableLength,
    );
  }

  #read(): void {
    this.#framesRead = 0;
    this.#reader.isPaused = this.#isHeld;
    this.#reader.read();
    this.#account();
    if (this.isPaused && !this.#isHeld) return this.#readInTurn();
    if (this.isPaused) return;
    this.#heldBytes = 0;
    if (this.#inputEnded) this.ended();
    else this.socket.resume();
  }

  #countFrame(): void {
    if (!this.isTrusted && ++this.#framesRead >= FRAMES_PER_READ) this.#reader.isPaused = true;
  }
}

/** The close codes that RFC 6455 and its registry allow on the wire. */
function maySend(code: number): boolean {
  return (code >= 1000 && code <= 1014 && (code < 1004 || code > 1006)) || (code >= 3000 && code <= 4999);
}
