import type { Duplex } from 'node:stream';
import type { ConnectionActor } from '../../actors/connection/connection-actor.ts';
import type { ConnectionLimits } from '../../actors/connection/connections.ts';
import type { Framing } from '../../actors/connection/framing.ts';
import { Outbox } from '../../actors/connection/outbox.ts';
import type { Notice, Outlet } from '../../actors/connection/outlet.ts';
import { WORK_MS } from '../../actors/turns.ts';
import type { Identity } from '../../core/access/identity.ts';
import { RingcastError } from '../../core/errors.ts';
import { type Message, senderOf } from '../../core/message.ts';
import { type Context, refusalOf } from '../context.ts';
import { maxRequestBytes } from '../http/body.ts';
import { sourceOf } from '../http/wire/first-read.ts';
import { openings } from '../pacer.ts';
import { frameOf, OPCODE } from './frame-writer.ts';
import { closeCodeOf, Link, type LinkListener } from './link.ts';

/** The part of the heartbeat timeout after which a silent client is pinged. */
const PING_AFTER = 5 / 6;
/** A client that has not answered a close by then may have frames on their way that will never be read. */
const CLOSE_ANSWER_MS = 500;
const MAX_UNAUTHENTICATED_FRAME_BYTES = 64 * 1024;

/** The frames that one kind of client speaks. */
export interface Protocol {
  readonly framing: Framing | undefined;
  readonly limits?: ConnectionLimits;
  /**
   * Handles a frame, and answers for its errors. If it
   * returns a promise, the client's next frame waits for that.
   */
  handle(bytes: Buffer, start: number, end: number): Promise<void> | undefined;
  message(message: Message): void;
  notify(notice: Notice): void;
  tick?(now: number): void;
  /** Tells the client that a token was accepted. */
  greet(connection: ConnectionActor): void;
  refuseToken(error: RingcastError): void;
  /** Tells the client of an error that answers no frame, such as why the connection is about to close. */
  refuse(error: RingcastError): void;
  /** A frame came after the server had closed the connection; or, with none, some may never be read. */
  dropped?(frame: Buffer | undefined, cause: RingcastError): void;
  /** The connection has closed. */
  closed?(): void;
}

/** Returns the protocol to switch to, if it recognises a client by its first frame. `undecided` asks for the next too. */
export type Recognizer = (firstFrame: Buffer, session: Session) => Protocol | 'undecided' | undefined;

export interface SessionOptions {
  readonly context: Context;
  readonly createProtocol: (session: Session) => Protocol;
  readonly recognizers: readonly Recognizer[];
}

/** One WebSocket from its handshake to its close: authentication, the order of frames, and heartbeats. */
export class Session implements Outlet, LinkListener {
  readonly context: Context;
  readonly outbox: Outbox;
  /** Absent until a token has been accepted. */
  connection: ConnectionActor | undefined;
  framing: Framing | undefined;
  readonly #link: Link;
  #protocol: Protocol;
  #recognizers: readonly Recognizer[] | undefined;
  #cancelDeadline: (() => void) | undefined;
  #pingedAt = 0;
  #closed = false;
  /** Why the server closed the connection. */
  #closedFor: RingcastError | undefined;

  constructor(
    { context, createProtocol, recognizers }: SessionOptions,
    socket: Duplex,
    head: Buffer,
    token: string | undefined,
  ) {
    const { shard, settings } = context;
    this.context = context;
    this.outbox = new Outbox(shard.connections, socket);
    this.outbox.listener = { overflowed: () => socket.destroy(), drained() {} };
    this.#link = new Link(socket, head, this);
    this.#protocol = createProtocol(this);
    this.framing = this.#protocol.framing;
    this.#recognizers = recognizers;
    this.#cancelDeadline = shard.runtime.after(settings.authTimeoutMs, () => this.#missDeadline());
    if (token !== undefined) this.#wait(this.authenticate(token));
  }

  get maxMessageBytes(): number {
    return this.connection ? maxRequestBytes(this.context.shard.limits) : MAX_UNAUTHENTICATED_FRAME_BYTES;
  }

  /** Sends JSON text as a frame. */
  send(json: string | Buffer): void {
    this.outbox.write(frameOf(OPCODE.text, json));
  }

  /** Takes a first token or a later one, and has the protocol answer. A first that fails closes the connection. */
  async authenticate(token: string): Promise<void> {
    const { shard } = this.context;
    const known = this.connection;
    try {
      // A new token has every subscription checked again, and so counts as a subscribe.
      await (known ? shard.admission?.subscribing(known) : openings.turn(sourceOf(token)));
      const identity = await this.context.authenticate(token, this.#link.socket);
      if (this.#closed) return;
      if (known) known.reauthenticate(identity);
      else this.connection = await this.#open(identity, token);
    } catch (thrown) {
      const error = refusalOf(this.context, thrown);
      this.#protocol.refuseToken(error);
      if (!known) this.#hangUp(error);
      return;
    }
    const connection = this.connection!;
    if (this.#closed) return connection.close();
    this.#endDeadline();
    this.#link.chargeTo(connection.tenant, this.context, this);
    this.#protocol.greet(connection);
    connection.watchExpiry(shard.runtime.now());
    if (!known) return;
    await shard.turns.take(connection.tenant, connection.subscriptions.count * WORK_MS.verdict);
    await connection.subscriptions.recheck();
  }

  frame(bytes: Buffer, start: number, end: number): void {
    if (this.#closed)
      return this.#closedFor && this.#protocol.dropped?.(bytes.subarray(start, end), this.#closedFor);
    try {
      if (this.#recognizers !== undefined) this.#recognize(this.#recognizers, bytes.subarray(start, end));
      const handling = this.#protocol.handle(bytes, start, end);
      if (handling !== undefined) this.#wait(handling);
    } catch (thrown) {
      this.close(refusalOf(this.context, thrown));
    }
  }

  heard(): void {
    this.connection?.heard(this.context.shard.runtime.now());
  }

  write(frame: Buffer): void {
    this.outbox.write(frame);
  }

  refuse(error: RingcastError): void {
    this.connection?.publisher.loseUnread({ cause: error, mayHaveRef: true });
    this.#protocol.refuse(refusalOf(this.context, error));
  }

  peerClosed(): void {
    this.#endDeadline();
  }

  closed(): void {
    if (this.#closed) return this.#stopAwaitingClose();
    this.#closed = true;
    this.#endDeadline();
    this.connection?.close();
    this.outbox.close();
    this.#protocol.closed?.();
  }

  message(message: Message): void {
    this.#protocol.message(message);
  }

  notify(notice: Notice): void {
    if (notice.kind === 'gap') this.context.shard.observer.gaps?.(1);
    if (notice.kind === 'refused') this.context.shard.observer.refused?.(notice.error);
    this.#protocol.notify(notice);
  }

  tick(now: number): number {
    const connection = this.connection;
    if (connection === undefined) return now;
    const { heartbeatTimeoutMs } = this.context.settings;
    // While we hold a client's frames back, its silence is our doing, unless we wait for it to read.
    if (this.#link.isPaused && !this.outbox.isBehind) connection.heard(now);
    const pingAt = connection.heardAt + heartbeatTimeoutMs * PING_AFTER;
    if (now >= pingAt && this.#pingedAt <= connection.heardAt) {
      this.#pingedAt = now;
      this.#link.ping();
    } else if (now >= pingAt && now - this.#pingedAt >= heartbeatTimeoutMs * (1 - PING_AFTER)) {
      const cause = `Nothing was heard from the client for ${heartbeatTimeoutMs / 1000} s`;
      connection.close(new RingcastError('timeout', cause));
    }
    if (this.#protocol.tick === undefined) return pingAt;
    this.#protocol.tick(now);
    return now;
  }

  close(error: RingcastError): void {
    if (this.#closed) return;
    this.#protocol.refuse(refusalOf(this.context, error));
    this.#hangUp(error);
    if (this.connection === undefined) return;
    this.#closedFor = error;
    this.#cancelDeadline = this.context.shard.runtime.after(CLOSE_ANSWER_MS, () => this.#stopAwaitingClose());
  }

  /** Only the client's own close frame shows that all which it sent has been read. */
  #stopAwaitingClose(): void {
    if (this.#cancelDeadline === undefined) return;
    this.#endDeadline();
    this.#protocol.dropped?.(undefined, this.#closedFor!);
  }

  /** A user that goes on connecting past its limit does so in its own turns. */
  async #open(identity: Identity, token: string): Promise<ConnectionActor> {
    const { shard, userRequests } = this.context;
    try {
      return await shard.connections.open(identity, this, this.#protocol.limits);
    } catch (thrown) {
      if (identity.kind === 'user' && (thrown as RingcastError).code === 'connection_limit')
        userRequests.noteBusy(token, senderOf(identity));
      throw thrown;
    }
  }

  #recognize(recognizers: readonly Recognizer[], frame: Buffer): void {
    for (const recognize of recognizers) {
      const protocol = recognize(frame, this);
      if (protocol === 'undecided') return;
      if (protocol === undefined) continue;
      this.#protocol = protocol;
      this.framing = protocol.framing;
      break;
    }
    this.#recognizers = undefined;
  }

  #wait(handling: Promise<void>): void {
    this.#link.pause();
    handling.then(
      () => this.#link.resume(),
      (thrown) => this.close(refusalOf(this.context, thrown)),
    );
  }

  /** A token that is being checked came in time, however long the identity provider takes. */
  #missDeadline(): void {
    const { shard, settings } = this.context;
    if (this.#link.isPaused)
      return void (this.#cancelDeadline = shard.runtime.after(1000, () => this.#missDeadline()));
    const error = new RingcastError(
      'auth_timeout',
      `No "auth" frame came within ${settings.authTimeoutMs / 1000} s`,
    );
    this.#protocol.refuseToken(refusalOf(this.context, error));
    this.#hangUp(error);
  }

  #endDeadline(): void {
    this.#cancelDeadline?.();
    this.#cancelDeadline = undefined;
  }

  #hangUp(error: RingcastError): void {
    this.closed();
    this.#link.close(closeCodeOf(error), error.code);
  }
}
