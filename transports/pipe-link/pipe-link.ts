import type { Duplex } from 'node:stream';
import { Outbox } from '../../actors/connection/outbox.ts';
import type { Identity } from '../../core/access/identity.ts';
import { quote, RingcastError } from '../../core/errors.ts';
import { type Claim, isUser, type Tenant } from '../../core/limits/shares.ts';
import { senderOf } from '../../core/message.ts';
import { type Context, refusalOf } from '../context.ts';
import { frameOf, OPCODE } from '../ws/frame-writer.ts';
import { closeCodeOf, Link, type LinkListener } from '../ws/link.ts';
import { runAttempt } from './attempt.ts';
import {
  invalid,
  MAX_MESSAGE_BYTES,
  type OpenFrame,
  readFrame,
  readOpen,
  RECORD_HEADER_BYTES,
  RECORDS_MARK,
  type ServerFrame,
} from './frames.ts';
import { LinkedStream, type StreamLink } from './linked-stream.ts';
import { WaitingStreams } from './waiting-streams.ts';

/** Between two such slices the socket is read again, and other links and readers have their turn. */
const STREAMS_PER_TURN = 64;
/** A turn is longer after a long read, or reading would take all the time that a collection leaves. */
const MAX_RECORDS_PER_SERVE = 6;
const MAX_TOKEN_CHECKS = 32;
const MAX_REF = 2 ** 32 - 1;

/** A backend's WebSocket for piping any number of answers: see docs/pipe-link.md. */
export class PipeLink implements LinkListener, StreamLink {
  readonly maxMessageBytes = MAX_MESSAGE_BYTES;
  readonly context: Context;
  readonly #link: Link;
  readonly #outbox: Outbox;
  readonly #onClosed: () => void;
  readonly #streams = new Map<number, LinkedStream>();
  readonly #timer: NodeJS.Timeout;
  readonly #waiting = new WaitingStreams<LinkedStream>();
  #isServeDue = false;
  /** Since the last turn. */
  #recordsRead = 0;
  #tokenChecks = 0;
  #isKnown = false;
  #request: Claim<undefined> | undefined;
  #heardAt: number;
  #usedAt: number;
  #isClosed = false;

  constructor(context: Context, socket: Duplex, head: Buffer, onClosed: () => void) {
    const { shard, settings } = context;
    this.context = context;
    this.#onClosed = onClosed;
    this.#outbox = new Outbox(shard.connections, socket);
    this.#outbox.listener = { overflowed: () => socket.destroy(), drained() {} };
    this.#link = new Link(socket, head, this);
    this.#heardAt = this.#usedAt = shard.runtime.now();
    const intervalMs = Math.min(settings.authTimeoutMs, settings.heartbeatTimeoutMs) / 4;
    this.#timer = setInterval(() => this.#tick(), intervalMs).unref();
  }

  frame(bytes: Buffer, start: number, end: number): void {
    if (this.#isClosed) return;
    try {
      if (end > start && bytes[start] === RECORDS_MARK) this.#readRecords(bytes, start + 1, end);
      else this.#command(bytes.subarray(start, end));
    } catch (thrown) {
      this.refuse(refusalOf(this.context, thrown));
    }
  }

  heard(): void {
    this.#heardAt = this.context.shard.runtime.now();
  }

  write(frame: Buffer): void {
    this.#outbox.write(frame);
  }

  send(frame: ServerFrame & { ref: number }): void {
    this.write(frameOf(OPCODE.text, JSON.stringify(frame)));
  }

  sendLarge(json: string | Buffer): void {
    this.#outbox.replay(() => void this.write(frameOf(OPCODE.text, json)), json.length);
  }

  /** Whatever could not be read may have been any stream's, so the link cannot go on. */
  refuse(error: RingcastError): void {
    if (this.#isClosed) return;
    this.write(frameOf(OPCODE.text, JSON.stringify({ type: 'error', ...error.toJSON() })));
    this.closed();
    this.#link.close(closeCodeOf(error), error.code);
  }

  closed(): void {
    if (this.#isClosed) return;
    this.#isClosed = true;
    clearInterval(this.#timer);
    this.#outbox.close();
    this.context.userRequests.end(this.#request);
    for (const stream of this.#streams.values()) stream.leave();
    this.#onClosed();
  }

  schedule(stream: LinkedStream): void {
    stream.isScheduled = true;
    this.#waiting.add(stream, this.#heardAt);
    if (!this.#isServeDue) this.#serveSoon();
  }

  #serveSoon(): void {
    this.#isServeDue = true;
    this.context.shard.runtime.defer(this.#serve);
  }

  readonly #serve = (): void => {
    const now = this.context.shard.runtime.now();
    const most = Math.max(STREAMS_PER_TURN, this.#recordsRead / MAX_RECORDS_PER_SERVE);
    this.#recordsRead = 0;
    for (let left = most, stream; left > 0 && (stream = this.#waiting.take(now)); left--) {
      stream.isScheduled = false;
      stream.serve();
      this.context.shard.sourceRead();
    }
    this.#isServeDue = false;
    if (this.#waiting.count > 0) this.#serveSoon();
  };

  #readRecords(bytes: Buffer, start: number, end: number): void {
    for (let at = start; at < end;) {
      const from = at + RECORD_HEADER_BYTES;
      const to = from > end ? Infinity : from + bytes.readUInt32BE(at + 4);
      if (to > end) throw invalid('A record goes past the end of its message');
      this.#streams.get(bytes.readUInt32BE(at))?.push(bytes, from, to);
      this.#recordsRead++;
      at = to;
    }
  }

  #command(bytes: Buffer): void {
    const { type, ref, fields } = readFrame(bytes, this.#link.isTrusted);
    if (type === 'ping') return this.write(frameOf(OPCODE.text, '{"type":"pong"}'));
    if (ref < 1 || ref > MAX_REF) throw invalid(`A frame needs a "ref" from 1 to ${MAX_REF}`);
    const stream = this.#streams.get(ref);
    if (type === 'open' && stream) throw invalid(`"ref" ${ref} is in use`);
    else if (type === 'open') this.#open(ref, bytes, fields);
    else if (type === 'source') stream?.source(fields);
    else if (type === 'end') stream?.finish('end');
    else if (type === 'abort') stream?.finish();
    else
      throw invalid(
        `There is no frame of type ${quote(typeof type === 'string' ? type : '')}; expected open, source, end, abort or ping`,
      );
  }

  #open(ref: number, bytes: Buffer, fields: object): void {
    try {
      const frame = readOpen(bytes, fields);
      const stream = new LinkedStream(this, ref, frame);
      this.#streams.set(ref, stream);
      void runAttempt(this, stream, frame, this.#authenticate(frame)).finally(() => {
        stream.close();
        this.#streams.delete(ref);
      });
    } catch (thrown) {
      this.send({ type: 'refused', ref, ...refusalOf(this.context, thrown).toJSON() });
    }
  }

  /** Frames wait while a stranger's token is checked, so that a stranger has the server hold little. */
  async #authenticate({ token, returning }: OpenFrame): Promise<Identity> {
    if (++this.#tokenChecks >= MAX_TOKEN_CHECKS || !this.#isKnown) this.#link.pause();
    try {
      // `openAttempt` lets an expired token do nothing but go on with its attempt.
      const graceMs = returning ? this.context.shard.limits.streamMaxDurationMs : 0;
      const identity = await this.context.authenticate(token, this.#link.socket, graceMs);
      if (!this.#isKnown) this.#chargeTo(senderOf(identity));
      this.#isKnown = true;
      return identity;
    } finally {
      this.#tokenChecks--;
      if (this.#link.isPaused) this.context.shard.runtime.defer(() => this.#resume());
    }
  }

  /** A link belongs to whoever first shows a token on it. A user's counts as a request under way. */
  #chargeTo(tenant: Tenant): void {
    const { context } = this;
    if (this.#isClosed) return;
    try {
      if (isUser(tenant)) this.#request = context.userRequests.claim(tenant);
    } catch (thrown) {
      this.refuse(refusalOf(context, thrown));
      throw thrown;
    }
    this.#outbox.listener = { ...this.#outbox.listener!, tenant };
    this.#link.chargeTo(tenant, context, { close: (error) => this.refuse(error) });
  }

  #resume(): void {
    if (this.#link.isPaused && this.#tokenChecks < (this.#isKnown ? MAX_TOKEN_CHECKS : 1))
      this.#link.resume();
  }

  #tick(): void {
    const { authTimeoutMs, heartbeatTimeoutMs } = this.context.settings;
    const now = this.context.shard.runtime.now();
    if (this.#link.isPaused) this.#heardAt = now;
    if (this.#streams.size > 0) this.#usedAt = now;
    if (now - this.#usedAt >= authTimeoutMs)
      this.refuse(new RingcastError('timeout', `The link had no stream for ${authTimeoutMs / 1000} s`));
    else if (now - this.#heardAt >= heartbeatTimeoutMs)
      this.refuse(new RingcastError('timeout', `Nothing was heard for ${heartbeatTimeoutMs / 1000} s`));
    else if (now - this.#heardAt >= heartbeatTimeoutMs / 2) this.#link.ping();
  }
}

/** A shard's links. */
export class PipeLinks {
  readonly #context: Context;
  readonly #open = new Set<PipeLink>();

  constructor(context: Context) {
    this.#context = context;
  }

  accept(socket: Duplex, head: Buffer): void {
    const link: PipeLink = new PipeLink(this.#context, socket, head, () => this.#open.delete(link));
    this.#open.add(link);
  }

  /** Their streams stay open, and their backends take them to another host. */
  handOver(cause: RingcastError): void {
    for (const link of this.#open) link.refuse(cause);
  }
}
