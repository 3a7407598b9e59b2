import type { OutgoingHttpHeaders } from 'node:http';
import type { Steps } from '../../../actors/connection/outbox.ts';
import type { Notice } from '../../../actors/connection/outlet.ts';
import type { Subscribed } from '../../../actors/connection/subscriptions.ts';
import { envelopeOf, shared } from '../../../core/envelope.ts';
import { type Failure, RingcastError } from '../../../core/errors.ts';
import { parsedBytesOf } from '../../../core/json/command.ts';
import type { Holder } from '../../../core/limits/budget.ts';
import type { Claim } from '../../../core/limits/shares.ts';
import type { Message } from '../../../core/message.ts';
import { isDeltaType, isOpeningType } from '../../../core/streams/events.ts';
import { originalEvent } from '../../../core/streams/origin.ts';
import { fieldsOf, textOf, type Fields } from '../../../formats/fields.ts';
import type { EventStream, EventView } from '../../sse/event-stream.ts';
import type { UiEncoder } from './encoder.ts';

/** A flush's worth of deltas. Parsed, so much may take twenty times its size. */
const SHARED_BYTES = 128 * 1024;

/** `messageId` is the latest that the stream's own AI SDK chunks have given it. */
export type OpenEncoder = (streamId: string, messageId: string | undefined) => UiEncoder;

/** Follows one stream from its start to its ending. The client has no cursor, so nothing here resumes. */
export class UiView implements EventView {
  readonly headers: OutgoingHttpHeaders;
  readonly isChunked = true;
  readonly #openEncoder: OpenEncoder;
  #streamId: string | undefined;
  #encoder: UiEncoder | undefined;
  /** What the encoder may keep of the stream's parts, until the response closes. */
  #keptBytes = 0;
  #claim: Claim<Holder> | undefined;
  #messageId: string | undefined;

  constructor(streamId: string | undefined, headers: OutgoingHttpHeaders, openEncoder: OpenEncoder) {
    this.#streamId = streamId;
    this.headers = headers;
    this.#openEncoder = openEncoder;
  }

  *subscribed({ history, gaps }: Subscribed, stream: EventStream): Steps {
    const streamId = (this.#streamId ??= newestStream(history));
    const messages = history.filter((message) => streamId !== undefined && message.streamId === streamId);
    if (streamId === undefined || messages[0] === undefined) {
      stream.exchange.reply(204);
      return stream.end();
    }
    const { response, context } = stream.exchange;
    response.once('close', () => context.shard.connections.backlogs.release(this.#claim));
    for (const message of messages) {
      if (!this.#keeps(message, stream)) return;
      yield (this.#messageId = messageIdIn(message) ?? this.#messageId);
    }
    const encoder = (this.#encoder = this.#openEncoder(streamId, this.#messageId));
    if (gaps.length > 0 && !isOpeningType(messages[0].type))
      return this.error({ code: 'unavailable', message: "The stream's start cannot be replayed" }, stream);
    for (const message of yield* withoutWithdrawn(messages, encoder))
      yield this.#write(encoder.encode(message.type, dataOf(message)), stream);
  }

  message(message: Message, stream: EventStream): void {
    if (message.streamId === this.#streamId && this.#encoder?.ended === false && this.#keeps(message, stream))
      this.#write(this.#encoder.encode(message.type, dataOf(message)), stream);
  }

  notify(notice: Notice, stream: EventStream): void {
    if (notice.kind === 'unsubscribed') this.error(notice.failure, stream);
    if (notice.kind === 'gap')
      this.error({ code: 'unavailable', message: 'A part of the stream was lost' }, stream);
  }

  error({ code, message }: Pick<Failure, 'code' | 'message'>, stream: EventStream): void {
    if (this.#streamId === undefined) return;
    // The replay may not have come as far as opening it.
    const encoder = (this.#encoder ??= this.#openEncoder(this.#streamId, this.#messageId));
    if (!encoder.ended) this.#write(encoder.interrupt(code, message), stream);
  }

  /** Charges the reader for a message before it is parsed. False if it has been closed instead. */
  #keeps({ type, bytes }: Message, { connection, exchange }: EventStream): boolean {
    if (isDeltaType(type) || exchange.response.closed) return true;
    const { backlogs } = exchange.context.shard.connections;
    const sizeBytes = parsedBytesOf(bytes);
    const giveWay = (): void =>
      connection.close(
        new RingcastError('slow_consumer', "The parts of this user's open streams hold too much"),
      );
    if (!backlogs.allows(connection.tenant, sizeBytes)) giveWay();
    else
      this.#claim = backlogs.hold(
        connection.tenant,
        { giveWay },
        (this.#keptBytes += sizeBytes),
        this.#claim,
      );
    backlogs.enforce(this.#claim);
    return !connection.isClosed;
  }

  #write(text: string, stream: EventStream): void {
    if (text !== '') stream.write(text);
    if (this.#encoder!.ended) stream.end();
  }
}

const dataOf = shared((message): Fields => fieldsOf(envelopeOf(message).data), SHARED_BYTES);

function messageIdIn(message: Message): string | undefined {
  const chunk = message.bytes.includes('"messageId"') ? originalEvent('ai-sdk', dataOf(message)) : undefined;
  return (chunk?.type === 'start' && textOf(chunk.messageId)) || undefined;
}

/** The stream whose current attempt began last. */
function newestStream(history: readonly Message[]): string | undefined {
  const seen = new Set<string>();
  let newest: string | undefined;
  for (const { streamId, type } of history) {
    if (streamId === undefined) continue;
    if (isOpeningType(type) || !seen.has(streamId)) newest = streamId;
    seen.add(streamId);
  }
  return newest;
}

/** A client that could not take a withdrawn step back is never shown it. Results may be of earlier steps' calls. */
function* withoutWithdrawn(messages: readonly Message[], encoder: UiEncoder): Generator<void, Message[]> {
  const kept: Message[] = [];
  let stepStart = 0;
  for (const message of messages) {
    const { type } = message;
    if (type === 'step.reset' && !encoder.relays(dataOf(message))) {
      for (const other of kept.splice(stepStart)) {
        if (other.type === 'tool.result' && !encoder.relays(dataOf(other))) kept.push(other);
        yield;
      }
    } else kept.push(message);
    if (type === 'step.start' || type === 'step.reset' || isOpeningType(type)) stepStart = kept.length;
    if (type === 'step.reset') yield;
  }
  return kept;
}
