import type { Notice } from '../../actors/connection/outlet.ts';
import type { Subscribed, SubscribeRequest } from '../../actors/connection/subscriptions.ts';
import type { RingcastError } from '../../core/errors.ts';
import type { Message } from '../../core/message.ts';
import type { Exchange } from '../http/exchange.ts';
import { Cursor } from './cursor.ts';
import type { EventStream, EventView } from './event-stream.ts';

/** A view whose events carry ids, so that a bare `EventSource` resumes by itself. */
export abstract class ResumableView implements EventView {
  /** The request to subscribe with: the given one, resumed from `Last-Event-ID` if there is one. */
  readonly request: SubscribeRequest;
  protected readonly cursor: Cursor;
  protected readonly isResumed: boolean;

  constructor(exchange: Exchange, request: SubscribeRequest) {
    const lastEventId = exchange.header('last-event-id') || exchange.query.get('last_event_id');
    this.cursor = new Cursor(request.topics);
    this.isResumed = Boolean(lastEventId);
    // An id carries `partial`, so deltas may always be merged fully.
    this.request = {
      ...request,
      throttleMs: request.throttleMs ?? 0,
      ...(lastEventId && this.cursor.restore(lastEventId)),
    };
  }

  abstract subscribed(subscribed: Subscribed, stream: EventStream): void;
  abstract notify(notice: Notice, stream: EventStream): void;
  abstract error(error: RingcastError, stream: EventStream): void;
  /** Writes a message as an event. A transient one has no id. */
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
    return this.cursor.id;
  }

  /** Sends the history as ordinary events, each of which is a safe place to be cut off. */
  protected replay(subscribed: Subscribed, stream: EventStream): void {
    const { history } = subscribed;
    for (const message of history.slice(0, -1)) this.#emit(message, stream);
    const last = history.at(-1);
    const id = this.settle(subscribed);
    if (last) this.event(last, id, stream);
  }

  protected refreshWatermark(stream: EventStream): void {
    if (this.cursor.hasWildcards)
      this.cursor.watermark = stream.connection.subscriptions.watermark ?? this.cursor.watermark;
  }

  #emit(message: Message, stream: EventStream): void {
    this.cursor.seenUntil = Math.max(this.cursor.seenUntil, message.timestamp);
    if (message.offset > 0) this.cursor.advance(message.topic, message);
    this.event(message, message.offset > 0 ? this.cursor.id : undefined, stream);
  }
}
