import type { Steps } from '../../actors/connection/outbox.ts';
import type { Notice } from '../../actors/connection/outlet.ts';
import type { Subscribed, SubscribeRequest } from '../../actors/connection/subscriptions.ts';
import type { Identity } from '../../core/access/identity.ts';
import type { RingcastError } from '../../core/errors.ts';
import type { Message } from '../../core/message.ts';
import type { Exchange } from '../http/exchange.ts';
import { Cursor } from './cursor.ts';
import { EventStream, type EventView } from './event-stream.ts';

/** An id up to this long, which has room for some 40 topics, goes with every event of a replay. */
export const SHORT_ID_BYTES = 512;

/** A view whose events carry ids, so that a bare `EventSource` resumes by itself. */
export abstract class ResumableView implements EventView {
  /** The request to subscribe with: the given one, resumed from `Last-Event-ID` if there is one. */
  protected request: SubscribeRequest;
  protected readonly cursor: Cursor;
  protected readonly isResumed: boolean;

  constructor(exchange: Exchange, request: SubscribeRequest) {
    const lastEventId = exchange.header('last-event-id') || exchange.query.get('last_event_id');
    this.cursor = new Cursor(request.topics);
    this.isResumed = Boolean(lastEventId);
    this.request = { ...request, ...(lastEventId && this.cursor.restore(lastEventId)) };
  }

  async serve(exchange: Exchange, identity: Identity): Promise<void> {
    const { request } = this;
    // Its names and positions may take megabytes, which are charged only until the route returns.
    this.request = { topics: [], filter: request.filter };
    await EventStream.serve(exchange, identity, request, this);
  }

  abstract subscribed(subscribed: Subscribed, stream: EventStream): Steps;
  abstract notify(notice: Notice, stream: EventStream): void;
  abstract error(error: RingcastError, stream: EventStream): void;
  /** Writes a message as an event. Without an id, it leaves the reader's place as it is. */
  protected abstract event(message: Message, id: string | undefined, stream: EventStream): void;

  message(message: Message, stream: EventStream): void {
    this.refreshWatermark(stream);
    this.#emit(message, stream);
  }

  /** Moves the cursor to where the subscription began, and returns its id. */
  protected settle({ positions, history, watermark = 0 }: Subscribed): string {
    this.cursor.seenUntil = Math.max(this.cursor.seenUntil, history.at(-1)?.timestamp ?? 0);
    for (const [topic, position] of positions) this.cursor.advance(topic, position);
    this.cursor.watermark = Math.max(this.cursor.watermark, watermark);
    this.cursor.aheadUntil = undefined;
    return this.cursor.id;
  }

  /**
   * Sends the history as ordinary events. An id has a position for each topic, so with many topics one goes
   * out only after as many bytes of messages. A reader cut off between two then gets those few again.
   */
  protected *replay(subscribed: Subscribed, stream: EventStream): Steps {
    const { cursor } = this;
    const { history, isRevoked } = subscribed;
    const last = history.at(-1);
    const idBytes = cursor.id.length;
    const spacingBytes = idBytes > SHORT_ID_BYTES ? idBytes : 0;
    if (last && spacingBytes > 0) {
      cursor.aheadUntil = Math.max(cursor.aheadUntil ?? 0, last.timestamp);
      cursor.seenUntil = Math.max(cursor.seenUntil, last.timestamp);
    }
    let untilIdBytes = 0;
    for (const message of history.slice(0, -1)) {
      if (isRevoked(message.topic)) continue;
      untilIdBytes -= message.bytes.length;
      this.#emit(message, stream, untilIdBytes <= 0);
      if (untilIdBytes <= 0) untilIdBytes = spacingBytes;
      yield;
    }
    const id = this.settle(subscribed);
    if (last && !isRevoked(last.topic)) this.event(last, id, stream);
  }

  protected refreshWatermark(stream: EventStream): void {
    if (this.cursor.hasWildcards)
      this.cursor.watermark = stream.connection.subscriptions.watermark ?? this.cursor.watermark;
  }

  #emit(message: Message, stream: EventStream, withId = true): void {
    this.cursor.seenUntil = Math.max(this.cursor.seenUntil, message.timestamp);
    if (message.offset > 0) this.cursor.advance(message.topic, message);
    this.event(message, message.offset > 0 && withId ? this.cursor.id : undefined, stream);
  }
}
