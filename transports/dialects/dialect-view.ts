import type { Steps } from '../../actors/connection/outbox.ts';
import type { Notice } from '../../actors/connection/outlet.ts';
import type { Subscribed, SubscribeRequest } from '../../actors/connection/subscriptions.ts';
import { shared } from '../../core/envelope.ts';
import type { Failure, RingcastError } from '../../core/errors.ts';
import type { Tables } from '../../core/limits/tables.ts';
import type { Message } from '../../core/message.ts';
import type { Exchange } from '../http/exchange.ts';
import { unfold } from '../ingress/folding.ts';
import type { EventStream } from '../sse/event-stream.ts';
import { ResumableView, SHORT_ID_BYTES } from '../sse/resumable-view.ts';
import { responseTables } from './remembering.ts';

export interface DialectEvent {
  /** Absent for an event that `onmessage` gets. */
  readonly name?: string;
  readonly json: string;
}

const unfolded = shared(unfold);

/** What the dialects' SSE routes have in common: they resume by `Last-Event-ID`, and tell of every loss. */
export abstract class DialectView extends ResumableView {
  /** See `EventView`. */
  readonly endsBlocksWithData: boolean = false;
  protected readonly tables: Tables;
  #writtenId: string | undefined;

  constructor(exchange: Exchange, request: SubscribeRequest) {
    // A dialect's only positions are its ids, which carry `partial`, so deltas may be merged fully.
    super(exchange, { ...request, throttleMs: request.throttleMs ?? 0 });
    this.tables = responseTables(exchange);
  }

  protected abstract eventsOf(message: Message, stream: EventStream): readonly DialectEvent[];
  protected abstract gapEvent(topic: string): DialectEvent;
  protected abstract errorEvent(failure: Failure): DialectEvent;

  *subscribed(subscribed: Subscribed, stream: EventStream): Steps {
    // Spread out, so that the readers of a host that stops do not all come back in the same instant.
    stream.write(`retry: ${500 + Math.floor(stream.exchange.context.shard.runtime.random() * 1000)}\n`);
    for (const topic of subscribed.gaps) this.write([this.gapEvent(topic)], undefined, stream);
    if (this.isResumed) {
      yield* this.replay(subscribed, stream);
    } else {
      for (const message of subscribed.history)
        if (!subscribed.isRevoked(message.topic)) yield this.event(message, undefined, stream);
      this.settle(subscribed);
    }
    this.#writtenId = undefined;
    this.keepalive(stream);
  }

  notify(notice: Notice, stream: EventStream): void {
    if (notice.kind === 'gap') this.write([this.gapEvent(notice.topic)], undefined, stream);
    if (notice.kind !== 'unsubscribed') return;
    this.write([this.errorEvent(notice.failure)], undefined, stream);
    stream.end();
  }

  /** An id with no data moves the client's place and is no event, so a quiet stream resumes exactly too. */
  keepalive(stream: EventStream): void {
    this.refreshWatermark(stream);
    if (this.cursor.id === this.#writtenId) return;
    stream.write(`id: ${(this.#writtenId = this.cursor.id)}${this.endsBlocksWithData ? '\n' : '\n\n'}`);
  }

  error(error: RingcastError, stream: EventStream): void {
    this.write([this.errorEvent(error.toJSON())], undefined, stream);
  }

  protected event(message: Message, id: string | undefined, stream: EventStream): void {
    const published = message.streamId === undefined ? message : unfolded(message);
    if (published) this.write(this.eventsOf(published, stream), id, stream);
  }

  /** Only the last event moves the client's place. The others repeat a short id, since some clients expect one. */
  protected write(events: readonly DialectEvent[], id: string | undefined, stream: EventStream): void {
    for (const [index, { name, json }] of events.entries()) {
      const moves = index === events.length - 1 && id !== undefined;
      if (moves) this.#writtenId = id;
      const isShort = (this.#writtenId?.length ?? 0) <= SHORT_ID_BYTES;
      stream.event(name, json, moves || isShort ? this.#writtenId : undefined);
    }
  }
}
