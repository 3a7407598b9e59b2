import type { ConnectionActor } from '../../actors/connection/connection-actor.ts';
import type { Notice } from '../../actors/connection/outlet.ts';
import type { PublishRequest } from '../../actors/publishing/publisher.ts';
import type { Reply } from '../../actors/reply.ts';
import { quote, RingcastError } from '../../core/errors.ts';
import { parseCommand } from '../../core/json/command.ts';
import { ANY_DEPTH, type Field, FieldReader } from '../../core/json/field-reader.ts';
import { newEpoch, type Stamp } from '../../core/message-id.ts';
import type { Message } from '../../core/message.ts';
import { mentionedStream, namedStream } from '../../core/streams/stream-data.ts';
import { checkPattern } from '../../core/topic.ts';
import { refusalOf } from '../context.ts';
import { pagesOf, withEnvelopes } from '../schema/envelope-list.ts';
import { publishRequestOf, receiptOf } from '../schema/publish-input.ts';
import { subscribeRequestOf } from '../schema/subscribe-input.ts';
import { CLIENT_FRAMES, MESSAGE_FRAMING, SERVER_FRAMES } from './native-frames.ts';
import { PublishShape } from './publish-shape.ts';
import type { Protocol, Session } from './session.ts';

const MAX_REF_BYTES = 256;
/** A client sees nothing of a frame until it is whole. One this size takes a second at 128 kbit/s. */
const HISTORY_PAGE_BYTES = 16 * 1024;
/** Learning a shape costs more than reading a frame, so it waits for this many that fit none. */
const FRAMES_PER_SHAPE = 8;
const MAX_SHAPED_FRAME_BYTES = 4096;
const FRAME_TYPES = ['auth', 'subscribe', 'unsubscribe', 'publish', 'presence.update', 'cancel', 'ping'];
const reader = new FieldReader(
  'type',
  'topic',
  'data',
  'message_type',
  'ref',
  'ttl',
  'transient',
  'idempotency_key',
  'token',
  'id',
);

/** A frame's `ref` as JSON text. */
type Ref = string | undefined;

/** HIP-56's frames. */
export class NativeProtocol implements Protocol {
  readonly framing = MESSAGE_FRAMING;
  readonly #session: Session;
  #authRef: Ref;
  #shape: PublishShape | undefined;
  #unshapedFrames = 0;

  constructor(session: Session) {
    this.#session = session;
  }

  handle(bytes: Buffer, start: number, end: number): Promise<void> | undefined {
    if (this.#shape === undefined) return this.#read(bytes, start, end);
    try {
      const handling = this.#shape.publish(
        this.#session.context.shard,
        this.#session.connection!.publisher,
        bytes,
        start,
        end,
      );
      if (handling === false) return this.#read(bytes, start, end);
      return handling?.catch((thrown) => this.#fail(thrown, undefined));
    } catch (thrown) {
      this.#fail(thrown, undefined);
      return undefined;
    }
  }

  #read(bytes: Buffer, start: number, end: number): Promise<void> | undefined {
    const { fields } = reader;
    let ref: Ref;
    let request: PublishRequest | undefined;
    try {
      reader.readObject('A frame', bytes, this.#session.context.shard.limits.maxJsonDepth, start, end);
      ref = refOf(fields.ref);
      if (frameTypeOf(fields.type) === 'publish' && this.#session.connection)
        request = publishRequestOf(fields.topic.text(), fields.message_type, fields);
    } catch (thrown) {
      // A `ref` that stood before the fault in the JSON has been read, and is still echoed.
      ref = isRef(fields.ref) ? refOf(fields.ref) : undefined;
      this.#fail(thrown, ref);
      return ref === undefined ? this.#lose(bytes.subarray(start, end), thrown) : undefined;
    }
    try {
      const handling = request
        ? this.#publish(request, start, end, ref)
        : this.#dispatch(bytes, start, end, ref);
      return handling?.catch((thrown) => this.#fail(thrown, ref));
    } catch (thrown) {
      this.#fail(thrown, ref);
      return undefined;
    }
  }

  /** Holds a malformed publish against the stream that it shows, or else against any that it may have been part of. */
  #lose(frame: Buffer, cause: unknown): Promise<void> | undefined {
    const { connection } = this.#session;
    if (connection === undefined || !(cause instanceof RingcastError)) return undefined;
    const isWhole = readsWhole(frame);
    const { type, topic, message_type: messageType, data } = reader.fields;
    const isOther = type.text() !== 'publish' && FRAME_TYPES.includes(type.text() ?? '');
    if (isOther || !(topic.present || frame.includes('"publish"') || frame.includes('"stream_id"')))
      return undefined;
    const named = topic.text();
    const hasStreamType = isWhole && messageType.isString && data.present;
    const id = hasStreamType ? namedStream(messageType.text()!, data.raw()) : mentionedStream(frame);
    if (id !== undefined && named !== undefined) return connection.publisher.lose(named, id, cause);
    if (isWhole && id === undefined) return undefined;
    connection.publisher.loseUnread({ cause, topic: named, mayHaveRef: !isWhole && frame.includes('"ref"') });
    return undefined;
  }

  dropped(frame: Buffer | undefined, cause: RingcastError): void {
    const { publisher } = this.#session.connection!;
    const { type, topic, message_type: messageType, data, ref } = reader.fields;
    if (frame === undefined || !readsWhole(frame)) return publisher.dropUnseen();
    if (type.text() === 'publish' && !isRef(ref) && topic.isString && messageType.isString && data.present)
      publisher.drop({ topic: topic.text()!, type: messageType.text()!, data: data.raw() }, cause);
  }

  message(message: Message): void {
    this.#session.outbox.write(MESSAGE_FRAMING.one(message));
  }

  notify(notice: Notice): void {
    const frame = frameFor(notice);
    if (frame !== undefined) this.#session.send(frame);
  }

  greet(connection: ConnectionActor): void {
    this.#session.send(SERVER_FRAMES.authOk(connection, this.#authRef));
  }

  refuseToken(error: RingcastError): void {
    this.#session.send(SERVER_FRAMES.authError(error.toJSON(), this.#authRef));
  }

  refuse(error: RingcastError): void {
    this.#session.send(SERVER_FRAMES.error(error.toJSON()));
  }

  #dispatch(bytes: Buffer, start: number, end: number, ref: Ref): Promise<void> | undefined {
    const session = this.#session;
    const { connection } = session;
    const type = reader.fields.type.text()!;
    if (type === 'ping') return this.#pong(ref);
    if (type === 'auth') {
      this.#authRef = ref;
      const { token } = reader.fields;
      return session.authenticate(token.isString ? (token.value() as string) : '');
    }
    if (!connection) throw new RingcastError('unauthenticated', `Send an "auth" frame before ${quote(type)}`);
    return this.#command(connection, type, parseCommand(bytes, start, end) as object, ref);
  }

  async #command(connection: ConnectionActor, type: string, frame: object, ref: Ref): Promise<void> {
    const session = this.#session;
    if (type === 'subscribe') {
      const { paged } = CLIENT_FRAMES.subscribe(frame);
      await connection.subscriptions.subscribe(subscribeRequestOf(frame), (subscribed) => {
        const { history, gaps } = subscribed;
        session.context.shard.observer.gaps?.(gaps.length);
        const pages = paged ? pagesOf(history, HISTORY_PAGE_BYTES) : [history];
        const last = pages.pop()!;
        for (const page of pages) session.send(withEnvelopes(SERVER_FRAMES.history({}), 'history', page));
        session.send(withEnvelopes(SERVER_FRAMES.subscribed(subscribed, ref), 'history', last));
      });
    } else if (type === 'unsubscribe') {
      const { topics } = CLIENT_FRAMES.unsubscribe(frame);
      for (const topic of topics) checkPattern(topic, session.context.shard.limits.maxTopicLength);
      await connection.subscriptions.unsubscribeInTurns(topics);
      const json = SERVER_FRAMES.unsubscribed({ topics }, ref);
      session.outbox.inTurn(() => session.send(json), json.length + 200);
    } else if (type === 'presence.update') {
      const { data, topic } = CLIENT_FRAMES.presenceUpdate(frame);
      await connection.updatePresence(data, topic ?? undefined);
      if (ref !== undefined) session.send(SERVER_FRAMES.presenceUpdated({}, ref));
    } else {
      const { topic, stream_id: streamId, reason } = CLIENT_FRAMES.cancel(frame);
      const status = await connection.publisher.cancel(topic, streamId, reason);
      session.send(SERVER_FRAMES.cancelled({ topic, stream_id: streamId, status }, ref));
    }
  }

  #publish(request: PublishRequest, start: number, end: number, ref: Ref): Promise<void> | undefined {
    const { fields } = reader;
    const connection = this.#session.connection!;
    const reply = ref === undefined ? undefined : this.#acknowledger(ref);
    if (request.type !== 'presence.update') {
      const isPlain = ref === undefined && !request.transient && request.idempotencyKey === undefined;
      if (
        isPlain &&
        end - start <= MAX_SHAPED_FRAME_BYTES &&
        ++this.#unshapedFrames % FRAMES_PER_SHAPE === 0
      ) {
        this.#shape = PublishShape.of(request, fields.topic, fields.data, start, end);
      }
      return connection.publisher.publish(request, reply);
    }
    const { runtime } = this.#session.context.shard;
    return connection
      .updatePresence(fields.data.value(), request.topic)
      .then(() => reply?.({ epoch: newEpoch(runtime.random), offset: 0, timestamp: runtime.now() }));
  }

  /** Echoes `id` too, for a client of the agent-platform dialect that has sent nothing else yet. */
  #pong(ref: Ref): undefined {
    const { id } = reader.fields;
    const fields = {
      id: isRef(id) ? id.value() : undefined,
      watermark: this.#session.connection?.subscriptions.watermark,
    };
    this.#session.send(SERVER_FRAMES.pong(fields, ref));
  }

  #acknowledger(ref: string): Reply<Stamp> {
    return (result) => {
      if (result instanceof RingcastError) this.#fail(result, ref);
      else this.#session.send(SERVER_FRAMES.published(receiptOf(result), ref));
    };
  }

  #fail(thrown: unknown, ref: Ref): void {
    this.#session.send(SERVER_FRAMES.error(refusalOf(this.#session.context, thrown).toJSON(), ref));
  }
}

function frameTypeOf(field: Field): string {
  const type = field.text();
  if (type === 'publish' || (type !== undefined && FRAME_TYPES.includes(type))) return type;
  const cause = type === undefined ? 'A frame needs a "type"' : `There is no frame of type ${quote(type)}`;
  throw new RingcastError('invalid_message', `${cause}; expected one of ${FRAME_TYPES.join(', ')}`);
}

/** Reads the frame at any depth. If it is no JSON, the fields before its fault have been read. */
function readsWhole(frame: Buffer): boolean {
  try {
    reader.read(frame, ANY_DEPTH);
    return true;
  } catch {
    return false;
  }
}

function isRef({ present, bytes, start, end }: Field): boolean {
  return present && end - start <= MAX_REF_BYTES && /["\d-]/.test(String.fromCharCode(bytes[start]!));
}

function refOf(field: Field): Ref {
  if (isRef(field)) return field.bytes.toString('utf8', field.start, field.end);
  if (!field.present || field.value() === null) return undefined;
  throw new RingcastError(
    'invalid_message',
    `"ref" must be a string or a number of up to ${MAX_REF_BYTES} bytes`,
  );
}

function frameFor(notice: Notice): string | undefined {
  switch (notice.kind) {
    case 'gap':
      return SERVER_FRAMES.gap(notice);
    case 'presence':
      return SERVER_FRAMES.presenceSnapshot(notice.snapshot);
    case 'expiring':
      return SERVER_FRAMES.authExpiring({ expires_at: notice.expiresAt });
    case 'unsubscribed':
      return SERVER_FRAMES.unsubscribed({ topics: notice.topics, ...notice.failure });
    case 'refused':
      return SERVER_FRAMES.error(notice.error.toJSON());
    case 'streamOver':
      if (notice.outcome.status === 'cancelled') return SERVER_FRAMES.streamCancelled(notice.outcome);
      return notice.outcome.status === 'superseded'
        ? SERVER_FRAMES.streamSuperseded(notice.outcome)
        : undefined;
    default:
      return notice satisfies never;
  }
}
