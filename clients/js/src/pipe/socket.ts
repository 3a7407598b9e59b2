import { openSocket, type WebSocketClass } from '../connection/websocket-link.ts';
import { connectionLost, errorFrom, RingcastError } from '../error.ts';
import type { Untyped } from '../protocol.ts';
import type { Attempt } from './attempt.ts';

/* The wire is in docs/pipe-link.md. */

const WINDOW_BYTES = 64 * 1024;
const MAX_MESSAGE_BYTES = 256 * 1024;
const RECORD_HEADER_BYTES = 8;
const DEFAULT_GATHER_MS = 40;
/** A stream goes early by up to this part of its gathering, to share a message: a send costs far more than a record. */
const EARLY_SHARE = 0.25;
/** A timer is not moved for less. */
const TICK_MS = 4;
const OPEN_TIMEOUT_MS = 4000;
const MAX_HEARTBEAT_MS = 5000;
/** Long enough for a script's next answer, and short enough that the script can exit. */
const LINGER_MS = 200;
const message = new Uint8Array(128 * 1024);
const messageView = new DataView(message.buffer);

/** An attempt as one connection carries it. */
interface Channel {
  readonly ref: number;
  readonly attempt: Attempt;
  readonly onOpened: (frame: Untyped) => void;
  readonly settle: (answer: Untyped) => void;
  /** The body may be sent up to here. */
  limitBytes: number;
  /** 0 until readers have the first token. */
  gatherMs: number;
  dueAt: number;
  isWaiting: boolean;
  hasSentResponse: boolean;
  hasSentEnding: boolean;
}

/** One WebSocket that carries any number of attempts. It is never reopened. */
export class PipeSocket {
  /** Set when it has closed. */
  error?: RingcastError;
  #socket: Untyped;
  #channels = new Map<number, Channel>();
  #waiting: Channel[] = [];
  #lastRef = 0;
  #messageLength = 1;
  #flushAt = Infinity;
  #flushTimer?: ReturnType<typeof setTimeout>;
  #lingerTimer?: ReturnType<typeof setTimeout>;
  #heartbeat: ReturnType<typeof setInterval>;

  /** Resolves to nothing where the upgrade is refused or swallowed. */
  static async open(
    Class: WebSocketClass,
    url: string,
    heartbeatMs: number,
  ): Promise<PipeSocket | undefined> {
    const socket = await openSocket(Class, url, OPEN_TIMEOUT_MS, new AbortController().signal).catch(
      () => {},
    );
    return socket ? new PipeSocket(socket, heartbeatMs) : undefined;
  }

  private constructor(socket: Untyped, heartbeatMs: number) {
    let silentTicks = 0;
    this.#socket = socket;
    socket.onclose = ({ code }: Untyped) => this.#close(connectionLost(`The connection closed (${code})`));
    socket.onmessage = ({ data }: Untyped) => {
      silentTicks = 0;
      try {
        this.#receive(JSON.parse(data));
      } catch {
        this.#close(connectionLost('The server sent a frame that is not JSON'));
      }
    };
    this.#heartbeat = setInterval(
      () => {
        if (silentTicks++ < 2) return this.#send({ type: 'ping' });
        this.#close(connectionLost('The server went silent'));
        socket.terminate?.();
      },
      Math.min(heartbeatMs, MAX_HEARTBEAT_MS),
    );
    this.#linger();
  }

  /** Sends the attempt from its start. Resolves to the server's last frame about it, or to why the socket closed. */
  carry(attempt: Attempt, opening: object, onOpened: Channel['onOpened']): Promise<Untyped> {
    return new Promise((settle) => {
      const ref = ++this.#lastRef;
      const frame = JSON.stringify({ type: 'open', ref, ...opening });
      // The server would close the link over it, under every other attempt.
      if (new TextEncoder().encode(frame).length > MAX_MESSAGE_BYTES)
        throw new RingcastError('message_too_large', `A pipe's options may have ${MAX_MESSAGE_BYTES} bytes`);
      const channel = {
        ref,
        attempt,
        onOpened,
        settle,
        limitBytes: WINDOW_BYTES,
        gatherMs: 0,
        dueAt: 0,
        isWaiting: false,
        hasSentResponse: false,
        hasSentEnding: false,
      };
      clearTimeout(this.#lingerTimer);
      this.#channels.set(ref, channel);
      this.#socket.send(frame);
      attempt.setSent(0);
      (attempt.onChange = () => this.#schedule(channel))();
    });
  }

  #receive(frame: Untyped): void {
    const channel = this.#channels.get(frame.ref);
    if (frame.type === 'error') return this.#close(errorFrom(frame));
    if (!channel) return;
    if (frame.type === 'opened') channel.onOpened(frame);
    else if (frame.type === 'streaming')
      channel.gatherMs = channel.attempt.options.gatherMs ?? DEFAULT_GATHER_MS;
    else if (frame.type === 'ended' || frame.type === 'refused') this.#release(channel, frame);
    else if (frame.type === 'credit') {
      const wasStuck = channel.attempt.sentBytes === channel.limitBytes;
      channel.limitBytes += frame.bytes;
      if (!wasStuck) return;
      channel.dueAt = 0;
      this.#schedule(channel);
    }
  }

  #release(channel: Channel, answer: unknown): void {
    this.#channels.delete(channel.ref);
    channel.attempt.onChange = () => {};
    channel.attempt.setSent(undefined);
    channel.settle(answer);
    if (this.#channels.size === 0 && !this.error) this.#linger();
  }

  #linger(): void {
    this.#lingerTimer = setTimeout(() => this.#close(connectionLost('The link was idle')), LINGER_MS);
  }

  #close(error: RingcastError): void {
    if (this.error) return;
    this.error = error;
    clearInterval(this.#heartbeat);
    clearTimeout(this.#flushTimer);
    clearTimeout(this.#lingerTimer);
    for (const channel of this.#channels.values()) this.#release(channel, error);
    this.#waiting = [];
    this.#socket.close();
  }

  #schedule(channel: Channel): void {
    const isUrgent = channel.gatherMs === 0 || channel.attempt.ending !== undefined;
    if (channel.isWaiting && !isUrgent) return;
    if (!channel.isWaiting) this.#waiting.push(channel);
    channel.isWaiting = true;
    if (isUrgent) channel.dueAt = 0;
    if (channel.dueAt < this.#flushAt)
      this.#flushBy(isUrgent ? 0 : Math.max(channel.dueAt, performance.now() + 1));
  }

  /** 0 is for the end of this task. */
  #flushBy(time: number): void {
    if (time > 0 ? time > this.#flushAt - TICK_MS : this.#flushAt === 0) return;
    this.#flushAt = time;
    clearTimeout(this.#flushTimer);
    if (time === 0) queueMicrotask(this.#flush);
    else this.#flushTimer = setTimeout(this.#flush, Math.max(1, time - performance.now()));
  }

  #flush = (): void => {
    const now = performance.now();
    const waiting = this.#waiting;
    let nextAt = Infinity;
    this.#flushAt = Infinity;
    this.#waiting = [];
    for (const channel of waiting) {
      if (channel.dueAt > now + channel.gatherMs * EARLY_SHARE) {
        this.#waiting.push(channel);
        nextAt = Math.min(nextAt, channel.dueAt);
      } else if (this.#channels.has(channel.ref)) {
        channel.isWaiting = false;
        channel.dueAt = now + channel.gatherMs;
        this.#write(channel);
      }
    }
    this.#sendRecords();
    if (nextAt < Infinity) this.#flushBy(nextAt);
  };

  #write(channel: Channel): void {
    const { attempt, ref } = channel;
    const { body, response, ending } = attempt;
    if (response && !channel.hasSentResponse) this.#send({ type: 'source', ref, ...response });
    channel.hasSentResponse = !!response;
    let at = attempt.sentBytes!;
    for (const end = Math.min(body.length, channel.limitBytes); at < end;) {
      const block = body.read(at);
      const bytes = at + block.length > end ? block.subarray(0, end - at) : block;
      if (this.#messageLength + RECORD_HEADER_BYTES + bytes.length > message.length) this.#sendRecords();
      messageView.setUint32(this.#messageLength, ref);
      messageView.setUint32(this.#messageLength + 4, bytes.length);
      message.set(bytes, this.#messageLength + RECORD_HEADER_BYTES);
      this.#messageLength += RECORD_HEADER_BYTES + bytes.length;
      at += bytes.length;
    }
    attempt.setSent(at);
    if (!ending || at < body.length || channel.hasSentEnding) return;
    channel.hasSentEnding = true;
    this.#sendRecords();
    this.#send({ type: ending, ref });
  }

  #sendRecords(): void {
    if (this.#messageLength > 1) this.#socket.send(message.slice(0, this.#messageLength));
    this.#messageLength = 1;
  }

  #send(frame: object): void {
    this.#socket.send(JSON.stringify(frame));
  }
}
